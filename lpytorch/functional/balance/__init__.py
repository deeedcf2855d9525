"""Estimating the colour of the light, and removing its cast. Internal: use the names in `lpytorch.functional`."""
