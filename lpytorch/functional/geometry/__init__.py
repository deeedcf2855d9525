"""Functions that move or average pixels."""
