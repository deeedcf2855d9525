"""How a file's 8-bit codes become sRGB, by the relative colorimetric intent."""

import functools
import io
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import PIL.Image
import torch

from lpytorch.backends.torch_state import unobserved
from lpytorch.sources.icc import DamagedProfile, describes, read_profile
from lpytorch.spaces.catalog import color_space
from lpytorch.spaces.rgb import LINEAR_SRGB, SRGB, working_space
from lpytorch.spaces.space import XYZ, ColorSpace
from lpytorch.spaces.tree import route_matrix

# The profiles that are called sRGB differ among themselves by up to this much: in codes, and in the matrix.
_SAME_CURVE, _SAME_MATRIX = 0.55, 2e-3
# A resize that computes these spaces' curves takes half as long as one with a table. Display P3 has the first.
_COMMON_CURVES = ("srgb", "adobe_rgb")
_EQUAL_CURVE = 0.02  # In codes.


class CurvesAndMatrix(NamedTuple):
    """A conversion that kernels do, to linear sRGB."""

    curves: ColorSpace | torch.Tensor  # A space that has the same curve, or each channel's light as [1, 3, 256].
    matrix: tuple[float, ...]


class Engine(NamedTuple):
    """A conversion by Little CMS, from pixels of this mode."""

    transform: Any
    mode: str

    def apply(self, image: PIL.Image.Image) -> PIL.Image.Image:
        result: PIL.Image.Image = self.transform.apply(image if image.mode == self.mode else image.convert(self.mode))
        return result


Conversion: TypeAlias = CurvesAndMatrix | Engine | None


def _codes() -> torch.Tensor:
    return torch.arange(256, dtype=torch.float64, device="cpu") / 255


def _to_srgb(space: ColorSpace) -> np.ndarray:
    return route_matrix(space, LINEAR_SRGB).numpy()


def _unless_srgb(light: torch.Tensor, matrix: np.ndarray) -> CurvesAndMatrix | None:
    def distance(space: ColorSpace) -> float:
        return float((space.from_base(light, light, light)[0] - _codes()).abs().max() * 255)

    if distance(SRGB) < _SAME_CURVE and abs(matrix - np.eye(3)).max() < _SAME_MATRIX:
        return None
    alike = [space for space in map(color_space, _COMMON_CURVES) if distance(space) < _EQUAL_CURVE]
    curves = alike[0] if alike else light.expand(1, 3, -1).float().contiguous()
    return CurvesAndMatrix(curves, tuple(matrix.flatten().tolist()))


def _engine(profile: bytes, mode: str) -> Engine:
    try:
        from PIL import ImageCms

        source, target = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        intent = ImageCms.Intent.RELATIVE_COLORIMETRIC
        return Engine(ImageCms.ImageCmsTransform(source, ImageCms.ImageCmsProfile(target), mode, "RGB", intent), mode)
    except (OSError, ValueError, ImportError) as error:
        raise DamagedProfile(f"Little CMS says: {error}") from None


@functools.lru_cache(maxsize=256)
def conversion_for(profile: bytes, mode: str) -> Conversion:
    """None if the codes are sRGB already. It raises `DamagedProfile`."""
    if not describes(profile, mode):
        return None
    found = read_profile(profile)
    if found is None:
        return _engine(profile, mode)
    with unobserved(), torch.inference_mode(False):
        light = found.linear(np.tile(_codes().numpy(), (len(found.curves), 1)))
        return _unless_srgb(torch.from_numpy(light), np.eye(3) if mode == "L" else _to_srgb(XYZ) @ found.to_xyz)


@functools.cache
def from_adobe_rgb() -> Conversion:
    """Cameras declare Adobe RGB in their EXIF, and embed no profile."""
    space = color_space("adobe_rgb")
    with unobserved(), torch.inference_mode(False):
        return _unless_srgb(space.to_base(*[_codes()] * 3)[0], _to_srgb(working_space(space)))
