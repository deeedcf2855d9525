"""The error that concerns one file and lets the others go on, and telling its true cause."""

import re

FORMATS = "JPEG, PNG, TIFF, WebP, BMP, GIF, AVIF or HEIC"
# As Python, torch, libvips and the codecs under it say it.
_NO_MEMORY = re.compile(
    r"out of memory|allocate|insufficient memory|not enough memory|memory allocation|no space for", re.I
)


class FileProblem(Exception):
    """Its message completes the sentence "<file>: ..." with the cause and, where there is one, the fix."""


def cause_of(error: BaseException) -> str:
    """Decoders report a lack of memory like any other failure, so it would pass for damage to the file."""
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, MemoryError) or _NO_MEMORY.search(getattr(link, "strerror", None) or str(link)):
            return "there is not enough memory for it. Close other programs, or raise this job's memory limit"
        link = link.__context__
    return str(error) or type(error).__name__
