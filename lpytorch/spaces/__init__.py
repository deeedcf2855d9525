"""Colour spaces, one family a file, and the tree that links them. Internal: use the names that `lpytorch` exports."""
