"""Differences between pictures, and sums over one."""
