"""The error that concerns one file and lets the others go on."""

FORMATS = "JPEG, PNG, TIFF, WebP, BMP, GIF, AVIF or HEIC"


class FileProblem(Exception):
    """Its message completes the sentence "<file>: ..." with the cause and, where there is one, the fix."""
