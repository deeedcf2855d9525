"""Reading whole files of any format through Pillow."""

import contextlib
import io
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import PIL.Image

from lpytorch.sources.exif import ORIENTATION, Exif
from lpytorch.sources.headers import Header, UnreadableFile, check_pixel_count, damaged

_GRAYS = ("1", "L", "LA", "La", "I", "F")
_TIFF_SIZE = (257, 256)
_TURN = PIL.Image.Transpose
# Pillow turns a TIFF upright as it loads it. These turn it back.
_UNDO = {2: _TURN.FLIP_LEFT_RIGHT, 3: _TURN.ROTATE_180, 4: _TURN.FLIP_TOP_BOTTOM, 5: _TURN.TRANSPOSE}
_UNDO |= {6: _TURN.ROTATE_90, 7: _TURN.TRANSVERSE, 8: _TURN.ROTATE_270}


@contextlib.contextmanager
def opened(stream: BinaryIO, formats: list[str] | None = None) -> Iterator[PIL.Image.Image]:
    """Whatever Pillow raises inside the block becomes an `UnreadableFile`."""
    try:
        with PIL.Image.open(stream, formats=formats) as image:
            if image.format == "EPS":  # It is a program, which Pillow would hand to Ghostscript.
                raise PIL.UnidentifiedImageError
            yield image
    except (MemoryError, UnreadableFile, Warning):
        raise
    except PIL.UnidentifiedImageError:
        unknown = UnreadableFile("it is no picture in a known format. Leave it out of the data set.")
        raise (damaged("its header is broken") if formats else unknown) from None
    except PIL.Image.DecompressionBombError as error:
        raise UnreadableFile(f"its header claims too many pixels. {error} See PIL.Image.MAX_IMAGE_PIXELS.") from None
    except Exception as error:  # Each of Pillow's decoders has its own.
        raise damaged(error) from None


def _orientation_block(orientation: int) -> bytes:
    exif = PIL.Image.Exif()
    exif[ORIENTATION] = orientation
    return exif.tobytes()


def _tiff_orientation(image: PIL.Image.Image) -> int:
    found = image.getexif().get(ORIENTATION) if image.format == "TIFF" else 1
    return int(found) if found in _UNDO else 1


def read_header(stream: BinaryIO) -> Header:
    with opened(stream) as image:
        if image.mode == "F" or (image.mode == "I" and image.format not in ("PNG", "PPM")):
            raise UnreadableFile(
                "it holds floats or 32-bit integers, whose range is unknown. Load it yourself, and pass the tensor."
            )
        mode = "L" if image.mode.split(";")[0] in _GRAYS else "CMYK" if image.mode == "CMYK" else "RGB"
        (width, height), found = image.size, [image.info.get(key) for key in ("icc_profile", "exif", "xmp")]
        profile, exif, xmp = [value if isinstance(value, bytes) else b"" for value in found]
        if image.format == "TIFF":
            height, width = map(image.tag_v2.get, _TIFF_SIZE)  # type: ignore[attr-defined]
            exif = _orientation_block(_tiff_orientation(image))
        check_pixel_count(height, width)
        return Header(height, width, mode, profile or None, Exif(exif), xmp)


def decode(data: bytes, header: Header) -> np.ndarray:
    """[H, W, C] as RGB or CMYK with 8 bits. Alpha is dropped."""
    with opened(io.BytesIO(data)) as image:
        orientation = _tiff_orientation(image)
        image.load()
        if orientation > 1:
            image = image.transpose(_UNDO[orientation])
        if image.size != (header.width, header.height):
            raise damaged("its size is not the one that was read when it was opened")
        if image.mode.startswith("I"):  # Pillow would clip 16 bits of gray, and not scale them.
            image = PIL.Image.fromarray(((np.array(image).astype(np.int32) + 128) // 257).astype(np.uint8))
        image.info.pop("transparency", None)
        mode = "CMYK" if header.mode == "CMYK" else "RGB"
        return np.array(image if image.mode == mode else image.convert(mode))
