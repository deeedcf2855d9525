"""From a file's stored values to pixels in a known space, and back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyvips
import torch

from lpytorch import functional as LF
from lpytorch.cli.errors import FileProblem
from lpytorch.compiler.storage import from_storage, rearrange, to_storage
from lpytorch.sources.headers import MODES
from lpytorch.sources.icc import SIGNATURES
from lpytorch.sources.profiles import matching_space
from lpytorch.spaces.catalog import SpaceLike

PROFILE = "icc-profile-data"
_MOST_RETURN_ERROR = 5.0  # Mean CIEDE2000. A press profile returns its darkest inks to within about 3.
_DEVICE_SPACES = {1: ("b-w", "grey16"), 3: ("srgb", "rgb16"), 4: ("cmyk", "cmyk")}


def _same(values: torch.Tensor) -> torch.Tensor:
    return values


class StoredColors(NamedTuple):
    """`decode` gives pixels in `space`, and `encode` turns them back into what the file stores."""

    space: SpaceLike
    decode: Callable[[torch.Tensor], torch.Tensor] = _same
    encode: Callable[[torch.Tensor], torch.Tensor] = _same

    def edited(self, stored: torch.Tensor, edit: Callable[[torch.Tensor, SpaceLike], torch.Tensor]) -> torch.Tensor:
        """The stored values after ``edit(pixels, space)``."""
        if self.decode is _same:
            return edit(stored, self.space)
        self._check_return(stored)
        # Many mixes of ink give one colour. Where the file's own mix still gives the right one, it stays.
        wanted, own = edit(self.decode(stored), self.space), edit(stored, "data")
        fits = (self.decode(own) - wanted).abs().amax(0) < (0.5 / 255 if stored.dtype == torch.uint8 else 2 / 65535)
        return rearrange(lambda old, new: torch.where(fits, old, new), own, self.encode(wanted))

    def _check_return(self, stored: torch.Tensor) -> None:
        """Some profiles only say how to show their values, and not how to get back to them."""
        step = max(1, max(stored.shape[1:]) // 256)
        colors = self.decode(stored[:, ::step, ::step])
        try:
            error = float(LF.delta_e(self.decode(self.encode(colors)), colors, space=self.space).mean())
        except pyvips.Error:
            error = math.inf
        if not error < _MOST_RETURN_ERROR:
            raise FileProblem("its colour profile cannot turn colours back into its values. Convert it to sRGB first")


def to_tensor(image: Any) -> torch.Tensor:
    return torch.from_numpy(image.numpy().reshape(image.height, image.width, image.bands)).permute(2, 0, 1)


def to_vips(pixels: torch.Tensor, interpretation: str) -> Any:
    return pyvips.Image.new_from_array(pixels.permute(1, 2, 0).contiguous().numpy(), interpretation=interpretation)


def _tagged(pixels: torch.Tensor, interpretation: str, profile: bytes) -> Any:
    image = to_vips(pixels, interpretation).copy()
    image.set_type(pyvips.GValue.blob_type, PROFILE, profile)
    return image


def _import(stored: torch.Tensor, profile: bytes) -> torch.Tensor:
    """XYZ under D65, by the colour engine in libvips."""
    image = _tagged(stored, _DEVICE_SPACES[len(stored)][stored.dtype == torch.uint16], profile)
    return to_tensor(image.icc_import(embedded=True, pcs="xyz", intent="relative")) / 100


def _fractions(stored: torch.Tensor) -> torch.Tensor:
    return from_storage(stored.float(), stored.dtype)


def _codes(values: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    return to_storage(values, dtype).to(dtype)


def _through_engine(profile: bytes, bands: int, dtype: torch.dtype) -> StoredColors:
    """For print profiles and others made of tables. Rec. 2020 holds their gamuts."""

    def decode(stored: torch.Tensor) -> torch.Tensor:
        return LF.convert(torch.cat([_import(stored[:bands], profile), _fractions(stored[bands:])]), "xyz", "rec2020")

    def encode(pixels: torch.Tensor) -> torch.Tensor:
        xyz = _tagged(LF.convert(pixels[:3], "rec2020", "xyz") * 100, "xyz", profile)
        device = xyz.icc_export(pcs="xyz", intent="relative", depth=8 * dtype.itemsize)
        return torch.cat([to_tensor(device), _codes(pixels[3:], dtype)])

    return StoredColors("rec2020", decode, encode)


def _plain_cmyk(dtype: torch.dtype) -> StoredColors:
    """Without a profile, each ink takes its share off sRGB, and black takes as much as it can."""

    def decode(stored: torch.Tensor) -> torch.Tensor:
        inks = _fractions(stored)
        return torch.cat([(1 - inks[:3]) * (1 - inks[3:4]), inks[4:]])

    def encode(pixels: torch.Tensor) -> torch.Tensor:
        paper = pixels[:3].amax(0, keepdim=True)
        return _codes(torch.cat([(paper - pixels[:3]) / paper.clamp(min=1e-6), 1 - paper, pixels[3:]]), dtype)

    return StoredColors("srgb", decode, encode)


def coding_of(profile: bytes | None, bands: int, dtype: torch.dtype, untagged: Callable[[], SpaceLike]) -> StoredColors:
    """`bands` counts the colour channels. A profile for another kind of picture is ignored, as viewers do."""
    if profile is None or profile[16:20] != SIGNATURES[MODES[bands]]:
        return _plain_cmyk(dtype) if bands == 4 else StoredColors(untagged())
    space = matching_space(profile)
    if space is None and dtype.is_floating_point:
        raise FileProblem("it has floating-point values and a profile made of tables. Export it with 16 bits")
    return _through_engine(profile, bands, dtype) if space is None else StoredColors(space)
