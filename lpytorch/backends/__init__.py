"""Choosing a back end, and the three of them: the reference, the CPU and the GPU."""
