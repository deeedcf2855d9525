"""The CPU back end. It writes all its loops as LLVM IR, and llvmlite compiles them.

A formula becomes a function over one row (`emit`). The loops that walk tiles (`map_loop`) and ring buffers
(`filter_loop`) are compiled once, and call such functions by address.
"""
