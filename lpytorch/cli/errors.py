"""The error that concerns one file and lets the others go on."""


class FileProblem(Exception):
    """Its message completes the sentence "<file>: ..." with the cause and, where there is one, the fix."""
