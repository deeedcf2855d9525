"""The Triton back end, for CUDA tensors, or for CPU tensors under ``TRITON_INTERPRET=1``."""
