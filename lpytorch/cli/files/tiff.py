"""TIFF. tifffile finds the picture and writes the pixels, and libvips decodes them."""

import io
import logging
from typing import Any

import pyvips
import tifffile
import torch

from lpytorch import functional as LF
from lpytorch.cli.errors import FileProblem
from lpytorch.cli.files import geotiff
from lpytorch.cli.files.base import SEVERAL, VipsFile, describe
from lpytorch.compiler.storage import TOP_CODES, rearrange
from lpytorch.sources.directories import Entry, Layout
from lpytorch.sources.exif import GPS, INTEROPERABILITY, PHOTO, SIZE_TAGS, Exif
from lpytorch.spaces.builders import luma_chroma_space

# Tags that say how the pixels are stored. The new file has its own.
_STORAGE = {*range(254, 267), 273, *range(277, 282), 284, 288, 289, 292, 293, 317, 320, *range(322, 326), 330}
_STORAGE |= {*range(338, 342), 347, *range(512, 522), *range(529, 533), 32997, 32998, 50674}
_DESCRIPTION, _XMP, _MAKER_NOTE, _LAYERS, _DNG_VERSION = 270, 700, 37500, 37724, 50706
_COLOR_BANDS = {0: 1, 1: 1, 2: 3, 3: 3, 5: 4, 6: 3}  # By photometric interpretation.
_OLD_JPEG, _JPEG, _UNSPECIFIED, _ALPHA = 6, 7, 0, 2
_YCBCR, _LUMA_WEIGHTS, _BLACK_AND_WHITE = 6, 529, 532

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # Its remarks do not name the file.


def _is_lesser(page: Any, main: Any) -> bool:
    """A thumbnail, an overview or a mask: marked as one, or of the picture's shape at half its size or less."""
    small = 2 * page.imagewidth <= main.imagewidth + 1
    similar = abs(page.imagewidth * main.imagelength - page.imagelength * main.imagewidth) <= 2 * max(main.shape)
    return bool(page.subfiletype & 5 or (small and similar))


class Tiff(VipsFile):
    MAGIC, KIND = rb"II[*+]\0|MM\0[*+]", "tiff"
    LOST_DATA = "premature|corrupt|bad code|bad huffman|not enough data|decoding error"

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        try:
            pages: list[Any] = list(
                tifffile.TiffFile(io.BytesIO(data), is_lsm=False, is_ndpi=False, is_scanimage=False).pages
            )
            self.page = page = max(
                pages, key=lambda page: (not page.subfiletype & 5, page.imagewidth * page.imagelength)
            )
        except Exception as error:  # A broken directory can raise anything.
            raise FileProblem(f"it is damaged ({error})") from None
        if _DNG_VERSION in pages[0].tags or data[8:10] == b"CR" or (page.subifds and page.subfiletype & 1):
            raise FileProblem(
                "it is a camera's raw file, such as DNG, of which only a preview could be read. Develop it first"
            )
        if not all(other is page or _is_lesser(other, page) for other in pages):
            raise FileProblem(SEVERAL)
        if page.compression == _OLD_JPEG:
            raise FileProblem("it has old-style JPEG compression, which libvips decodes wrongly. Save it with another")
        if len(pages) > 1 or page.subifds:
            self.lost.append("its thumbnails, overviews or masks")
        extras = list(page.extrasamples)
        self.spare = len(extras) - (extras[:1] not in ([], [_UNSPECIFIED]))
        self.open_header(unlimited=True, page=pages.index(page))  # MAX_PIXELS is the limit.
        self.exif = Exif(data, page.offset)
        self.xmp = self.exif.main.get(_XMP, Entry(1, 0, b"")).content

    def color_bands(self) -> int:
        by_tags = _COLOR_BANDS.get(self.page.photometric, 0)
        return by_tags if self.spare else by_tags and super().color_bands()

    def read(self) -> torch.Tensor:
        """libvips turns YCbCr into RGB only under JPEG, or into RGBA if it is subsampled. Otherwise it leaves it."""
        stored = super().read()
        if self.page.photometric != _YCBCR or self.page.compression == _JPEG:
            return stored
        if len(stored) > self.page.samplesperpixel:
            return stored[:3]
        return stored if tuple(self.page.subsampling or (2, 2)) != (1, 1) else self._to_rgb(stored)

    def _to_rgb(self, stored: torch.Tensor) -> torch.Tensor:
        def fractions(tag: int, default: list[float]) -> list[float]:
            pairs = self.page.tags.valueof(tag, ())
            return [above / (below or 1) for above, below in zip(pairs[::2], pairs[1::2], strict=True)] or default

        top = TOP_CODES.get(stored.dtype)
        if top is None:
            raise FileProblem("it holds YCbCr as floating-point values. Export it as RGB")
        half, (kr, _, kb) = (top + 1) // 2, fractions(_LUMA_WEIGHTS, [0.299, 0.587, 0.114])
        zeros, tops = (
            torch.tensor(fractions(_BLACK_AND_WHITE, [0, top, half, top, half, top])).view(3, 2, 1, 1).unbind(1)
        )
        reach = torch.tensor([1, (half - 1) / top, (half - 1) / top]).view(3, 1, 1)
        space = luma_chroma_space("tiff", kr, kb, ((0, 0.5 / (1 - kb)), (0.5 / (1 - kr), 0)))
        colors = LF.convert((stored[:3].float() - zeros) / (tops - zeros) * reach, space, "srgb", dtype=stored.dtype)
        return rearrange(lambda *parts: torch.cat(parts), colors, stored[3:])

    def unreadable(self, error: pyvips.Error) -> FileProblem:
        page, cause = self.page, describe(error)
        whole = all(
            start + count <= len(self.data) for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)
        )
        if whole and any(word in cause.lower() for word in ("support", "not configured", "not implemented")):
            form = f"{page.bitspersample} bits, {getattr(page.compression, 'name', page.compression)} compression"
            return FileProblem(
                f"libvips cannot read this kind of TIFF ({form}; {cause}). Save it with Deflate and 8 or 16 bits"
            )
        return super().unreadable(error)

    def _carried(
        self, entries: dict[int, Entry], data: bytearray, new: Layout, size: torch.Size, depth: int = 0
    ) -> dict[int, Entry]:
        """The entries, with the directories that they point to copied into the new file."""
        old, carried = self.exif.layout, dict(entries)
        for tag in entries.keys() & {PHOTO, GPS, INTEROPERABILITY} if depth < 2 else ():
            inner = self._carried(old.read(self.data, old.first_value(entries[tag]))[0], data, new, size, depth + 1)
            carried[tag] = Entry(18 if new.big else 4, 1, new.pack(new.append(data, inner), new.word))
        if _MAKER_NOTE in entries:
            self.lost.append("the place of its maker note, which some programs need to read it")
        return carried | {
            tag: Entry(4, 1, new.pack(side, 4)) for tag, side in zip(SIZE_TAGS, size, strict=True) if tag in entries
        }

    def encode(self, stored: torch.Tensor, quality: int) -> bytes:
        buffer, old, size = io.BytesIO(), self.exif.layout, stored.shape[1:]
        tifffile.imwrite(
            buffer,
            stored.permute(1, 2, 0).squeeze(-1).contiguous().numpy(),
            byteorder=old.order,
            bigtiff=old.big or stored.nbytes > 2**31,
            photometric={1: "minisblack", 3: "rgb", 4: "separated"}[self.bands],
            planarconfig="contig" if len(stored) > 1 else None,
            extrasamples=[_ALPHA] * (len(stored) - self.bands - self.spare) + [_UNSPECIFIED] * self.spare or None,
            compression="zlib",
            predictor=not self.dtype.is_floating_point,
            metadata=None,
        )
        data = bytearray(buffer.getbuffer())
        new = Layout.of(data)
        storage = {
            tag: entry
            for tag, entry in new.read(data, new.number(data, new.word, new.word))[0].items()
            if tag in _STORAGE
        }
        kept = {tag: entry for tag, entry in self.exif.main.items() if tag not in _STORAGE}
        if kept.pop(_LAYERS, None):
            self.lost.append("its Photoshop layers")
        if size != (self.height, self.width):
            self.lost += geotiff.rescale(kept, old.order, size[1] / self.width, size[0] / self.height)
            if _DESCRIPTION in kept and kept[_DESCRIPTION].content.startswith(
                b'{"shape"'
            ):  # tifffile's note of the size.
                text = self._with_shape(kept[_DESCRIPTION].content, stored)
                kept[_DESCRIPTION] = Entry(2, len(text), text)
        start = new.append(data, self._carried(kept, data, new, size) | storage)
        data[new.word : 2 * new.word] = new.pack(start, new.word)
        return bytes(data)

    @staticmethod
    def _with_shape(description: bytes, stored: torch.Tensor) -> bytes:
        shape = list(stored.permute(1, 2, 0).squeeze(-1).shape)
        return b'{"shape": ' + str(shape).encode() + description.partition(b"]")[2]
