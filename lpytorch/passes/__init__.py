"""The operators that run over pictures, with their gradients, and the planner that joins steps into them."""
