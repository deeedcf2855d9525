"""How a recipe opens, which decides whether pictures of different sizes can share its plan; see `replay`."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torchvision.transforms import v2

from lpytorch._names import RESIZE_MODES
from lpytorch.backends.taps import FILTER_SHAPES, tap_count
from lpytorch.functional._interpolation import Interpolation, mode_name
from lpytorch.functional._resize import output_size
from lpytorch.transforms._base import Params, Step, is_plain
from lpytorch.transforms._borrowed import central_corner
from lpytorch.transforms._moves import RandomCrop
from lpytorch.transforms._resize import Resize
from lpytorch.transforms._run import Run
from lpytorch.transforms._samples import blank

_SIZELESS = (v2.ToImage, v2.PILToTensor, v2.ToTensor, v2.ToPureTensor, v2.ToDtype, v2.ConvertImageDtype)
_CROPS = (v2.CenterCrop, v2.RandomCrop, RandomCrop)
_DRAWN = ("given", "resized", "corner")


def opens_with_a_box(members: Sequence[Any]) -> bool:
    """Whether the first step that minds the size draws a box, and resamples it to a fixed size."""
    for member in members:
        if type(member) not in _SIZELESS:
            return isinstance(member, Step) and member._takes_any_size()
    return False


@functools.lru_cache(maxsize=1024)
def _resizing(
    rows: int, columns: int, size: tuple[int, ...], max_size: int | None, interpolation: Interpolation
) -> tuple[tuple[int, int], tuple[int, int] | None]:
    """The new size, and the taps of each axis if that takes a filter."""
    (height, width), mode = output_size(rows, columns, size or None, max_size), mode_name(interpolation, RESIZE_MODES)
    if (mode, True) not in FILTER_SHAPES or (height, width) == (rows, columns):
        return (height, width), None
    return (height, width), (tap_count(mode, True, height, rows), tap_count(mode, True, width, columns))


def _resized(resize: Resize, picture: torch.Tensor) -> tuple[tuple[int, int], tuple[int, int] | None]:
    _, rows, columns = picture.shape
    return _resizing(rows, columns, tuple(resize.size or ()), resize.max_size, resize.interpolation)


class Opening(NamedTuple):
    """A `Resize` that ends at a fixed size, by itself or with the crop that follows it.

    The sizes before and after it count as a draw, so pictures of one `kind` can share a plan.
    """

    start: int
    resize: Resize
    crop: Any
    taps: tuple[int, int]

    @staticmethod
    def find(members: Sequence[Any], source: torch.Tensor) -> "Opening | None":
        start = 0
        while start < len(members) and type(members[start]) in _SIZELESS and is_plain(members[start]):
            start += 1
        resize: Any = members[start] if start < len(members) else None
        if type(resize) is not Resize or not is_plain(resize) or not isinstance(resize.size, (list, tuple, type(None))):
            return None
        if source.is_nested or source.ndim != 3 or type(source.shape[0]) is not int or source.shape[0] > 4:
            return None
        (height, width), taps = _resized(resize, source)
        if taps is None:
            return None
        crop: Any = members[start + 1] if start + 1 < len(members) else None
        cuts = type(crop) in _CROPS and is_plain(crop) and not getattr(crop, "padding", None)
        if cuts and 0 < int(crop.size[0]) <= height and 0 < int(crop.size[1]) <= width:
            return Opening(start, resize, crop, taps)
        return Opening(start, resize, None, taps) if len(resize.size or ()) == 2 else None

    @property
    def kind(self) -> Hashable:
        return self.taps, self.crop is None

    def _draw(self, seen: list[torch.Tensor]) -> Params:
        resized, corner = _resized(self.resize, seen[0])[0], (0, 0)
        if type(self.crop) is v2.CenterCrop:
            corner = central_corner(self.crop, *resized)
        elif self.crop is not None:
            drawn = self.crop.make_params([blank(resized)])
            corner = drawn["top"], drawn["left"]
        return dict(zip(_DRAWN, (tuple(seen[0].shape[1:]), resized, corner), strict=True))

    def walk(self, members: Sequence[Any], run: Run) -> Sequence[Any]:
        """Visit the members up to the end of the opening, and give the rest."""
        for member in members[: self.start]:
            run.visit(member, False)
        pictures = run.open(run.places())
        if pictures is None:
            return members[self.start :]
        (picture,), steps = pictures, [self.resize] if self.crop is None else [self.resize, self.crop]
        for step in steps:
            run.tape.watch(step)
        drawn = run.tape.draw(self._draw, [blank(picture.shape)], lambda _: _DRAWN)
        self.resize._describe(picture, {})
        picture.vary_filter(drawn["given"], drawn["resized"])
        if self.crop is not None:
            picture.crop(*drawn["corner"], *map(int, self.crop.size))
        picture.end_step()
        return members[self.start + len(steps) :]
