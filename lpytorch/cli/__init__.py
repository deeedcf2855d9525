"""The ``lpytorch`` command. Internal: only its command line is public."""
