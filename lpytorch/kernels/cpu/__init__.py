"""The CPU back end.

Numba compiles the loops that walk tiles and ring buffers, once. The innermost loop of each formula is printed as vector
IR for Numba's LLVM, and the loops call it by address. Printing formulas as Python for Numba to vectorise was measured on
sRGB to Lab: it took ten times as long to compile, for every route, dtype and layout, and ran half as fast.
"""
