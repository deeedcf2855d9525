"""Functions that change each pixel by itself."""
