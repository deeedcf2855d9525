"""The CPU back end.

Numba compiles the loops that walk tiles and ring buffers, once. The innermost loop of each formula is printed as
vector IR for Numba's LLVM, and the loops call it by address. Printing sRGB to Lab as Python for Numba to vectorise
took nine times as long to compile, which every route, dtype and layout would pay, and ran 1.6 times as long.
"""
