"""Running a plan: the two kinds of pass, map and filter, with their gradients."""
