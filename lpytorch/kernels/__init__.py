"""Running formulas and filters on a back end. Internal: use the names that `lpytorch` exports."""
