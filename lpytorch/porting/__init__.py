"""Turning other libraries' pipelines into ours."""
