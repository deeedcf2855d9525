"""The before-and-after sheet."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import PIL.Image
import PIL.ImageDraw
import PIL.ImageOps
import torch

from lpytorch import functional as LF
from lpytorch.cli.discovery import FileTask
from lpytorch.cli.files import open_file
from lpytorch.sources.pil import to_pil

_PAIRS, _SIDE, _GAP, _CAPTION = 12, 300, 8, 18
_ORIENTATION_TAG = 0x0112


def _thumbnail(path: Path) -> PIL.Image.Image:
    file = open_file(path)
    coding = file.coding()
    small = LF.resize(coding.decode(file.read()[: -file.spare or None]), None, max_size=_SIDE, space=coding.space)
    image: PIL.Image.Image = to_pil(LF.convert(small, coding.space, "srgb", dtype=torch.uint8)).convert("RGBA")
    image.getexif()[_ORIENTATION_TAG] = file.orientation
    return PIL.ImageOps.exif_transpose(image) or image


def sheet(jobs: Sequence[FileTask]) -> bytes:
    """A PNG of up to twelve pairs, spread evenly over the jobs and read back from the files."""
    count = min(len(jobs), _PAIRS)
    columns = min(count, 2)
    cell_width, cell_height = 2 * _SIDE + 4 * _GAP, _SIDE + _CAPTION + _GAP
    page = PIL.Image.new("RGB", (columns * cell_width, math.ceil(count / columns) * cell_height + _GAP), (48, 48, 48))
    for place in range(count):
        job = jobs[place * len(jobs) // count]
        name = job.source.name.encode(errors="replace").decode()[-36:]
        for side, (path, caption) in enumerate(zip(job, (f"before: {name}", "after"), strict=True)):
            left, top = (
                place % columns * cell_width + _GAP + side * (_SIDE + _GAP),
                place // columns * cell_height + _GAP,
            )
            picture = _thumbnail(path)
            PIL.ImageDraw.Draw(page).text((left, top), caption, fill="white", font_size=13)
            page.paste(picture, (left, top + _CAPTION), picture)
    buffer = io.BytesIO()
    page.save(buffer, "PNG")
    return buffer.getvalue()
