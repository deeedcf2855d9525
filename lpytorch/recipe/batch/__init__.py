"""`Compose.batch`: draw a path for each sample, group equal paths, and describe each group once."""
