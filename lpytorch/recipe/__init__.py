"""One call of a recipe: walking its members and its sample, batches, and `explain`."""
