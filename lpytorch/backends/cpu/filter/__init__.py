"""The CPU's separable filter."""
