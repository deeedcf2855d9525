"""A user's formula beside the same one built in, and a 3-D table beside `grid_sample`."""

import torch

import lpytorch as lp
from benchmarks.recipes import CALLS, turn
from benchmarks.samples import mixed_photographs
from benchmarks.speed import photographs
from benchmarks.timing import medians, print_table
from lpytorch import functional as LF
from lpytorch.spaces.rgb import LINEAR_SRGB, SRGB
from lpytorch.spaces.tree import route
from lpytorch.transforms._base import PictureTransform

_OKLAB = lp.color_space("oklab")


def fade(pixel, amount):
    lightness, a, b = pixel
    return lightness, a * amount, b * amount


def _built_in_fade(pixel, amount):
    return route(_OKLAB, LINEAR_SRGB)(*fade(route(LINEAR_SRGB, _OKLAB)(*pixel), amount))


def _plan_fade(planner, amount):
    planner.apply(_built_in_fade, [amount], takes=SRGB, finite=True)


class BuiltInFade(PictureTransform):
    """Written as the library's own steps are. Only they may join a pass by `_add`."""

    __module__ = "lpytorch"
    space = "srgb"

    def _add(self, picture, params):
        picture.color_space(self.space)
        picture.add(_plan_fade, (), (0.7,))


def fading_recipes() -> list[lp.Compose]:
    own = lp.PixelTransform(fade, works_in="oklab", amount=0.7)
    jitter = lp.ColorJitter(saturation=(1.2, 1.2))
    return [lp.Compose([lp.Resize((224, 224)), step, jitter]) for step in (own, BuiltInFade())]


def by_grid_sample(image: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    grid = image.permute(0, 2, 3, 1)[:, None] * 2 - 1
    volume = table.permute(3, 2, 1, 0)[None]
    return torch.nn.functional.grid_sample(volume, grid, padding_mode="border", align_corners=True)[:, :, 0]


def print_own_steps(seconds: float) -> None:
    calls = [turn(recipe, mixed_photographs()) for recipe in fading_recipes()]
    for call in calls:
        call()
    own, built_in = [time / CALLS for time in medians(calls, seconds, patience=60)]
    rows = [["Resize, a formula in Oklab, jitter", own, "The same formula built in", built_in]]

    image, table = photographs(1, 1080, 1920) / 255, lp.LUT3D.identity(33).table ** 0.8
    ways = [lambda *x, name=name: LF.apply_lut(*x, name) for name in ("tetrahedral", "trilinear")] + [by_grid_sample]
    learned, ones = (image.clone().requires_grad_(), table.clone().requires_grad_()), torch.ones_like(image)
    for label, calls in (
        ("", [lambda way=way: way(image, table) for way in ways]),
        (", with backward", [lambda way=way: torch.autograd.grad(way(*learned), learned, ones) for way in ways]),
    ):
        for call in calls:
            call()
        *ours, theirs = medians(calls, seconds, patience=60)
        for name, time in zip(("tetrahedral", "trilinear"), ours, strict=True):
            rows.append([f"A 33-point table on 1080p, {name}{label}", time, "grid_sample", theirs])
    cells = [
        [job, f"{ours * 1e3:.3g}", peer, f"{time * 1e3:.3g}", f"{time / ours:.2f}"] for job, ours, peer, time in rows
    ]
    print_table(["Job", "Ours, ms", "Peer", "Peer, ms", "Speed-up"], cells)
