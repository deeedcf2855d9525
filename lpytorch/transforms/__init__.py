"""Thin `v2.Transform` classes over the functions. Use them through the names that `lpytorch` exports."""
