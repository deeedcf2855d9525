"""Reading and writing picture files, one format a module. Metadata is carried over as the bytes that it came in."""

import re
from pathlib import Path

from lpytorch.cli.errors import FORMATS, FileProblem
from lpytorch.cli.files.base import PictureFile
from lpytorch.cli.files.bmp import Bmp
from lpytorch.cli.files.gif import Gif
from lpytorch.cli.files.heif import Avif, Heic
from lpytorch.cli.files.jpeg import Jpeg
from lpytorch.cli.files.png import Png
from lpytorch.cli.files.tiff import Tiff
from lpytorch.cli.files.webp import WebP


def open_file(path: Path) -> PictureFile:
    """Read a file's header, and accept or refuse it. Its format comes from its content, not its name."""
    data = path.read_bytes()
    for kind in (Jpeg, Png, Tiff, WebP, Bmp, Gif, Avif, Heic):
        if re.match(kind.MAGIC, data, re.DOTALL):
            return kind(data)
    raise FileProblem(f"it is not a {FORMATS} file" if data else "the file is empty")
