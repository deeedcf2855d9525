"""The op of a warp: reading a picture along a `Mapping`, by blending pixels or by picking the nearest."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from lpytorch.backends.torch_state import why_unreadable
from lpytorch.compiler.program import unchanged
from lpytorch.functional.geometry import nearest
from lpytorch.functional.geometry.interpolation import WARP_MODES, Interpolation, mode_name
from lpytorch.functional.geometry.mappings import Mapping
from lpytorch.functional.geometry.moves import beside_source
from lpytorch.image.picture import Fill, Picture, check_size
from lpytorch.passes.batches import tensors_in
from lpytorch.pixel import Color
from lpytorch.plan.light import begin_blend, decoder, end_blend, has_weights, prepare_blend, rings, with_codes
from lpytorch.plan.planner import Planner
from lpytorch.plan.samplers import picked, warped
from lpytorch.plan.slots import Slot
from lpytorch.plan.taps import FILTER_SHAPES
from lpytorch.spaces.catalog import DATA, SpaceLike
from lpytorch.spaces.rgb import RGBSpace
from lpytorch.spaces.space import ColorSpace


class Sampling(NamedTuple):
    """What all warps take beside their geometry."""

    interpolation: Interpolation
    fill: Fill
    space: SpaceLike
    alpha: str

    def check(self, picture: Picture) -> tuple[str, ColorSpace]:
        mode = "nearest" if picture.is_mask else mode_name(self.interpolation, WARP_MODES)
        return mode, picture.space_or_data(self.space, blends=mode != "nearest")


def _refuse_nan(tensors: list[torch.Tensor]) -> None:
    """Floats show a NaN setting as NaN. Integers cannot, so they get an error where reading the setting is free."""
    for tensor in tensors:
        if tensor.is_cpu and not why_unreadable([tensor]) and tensor.isnan().any():
            raise ValueError("Expected numbers in a warp's settings, got NaN. Check what computes them.")


class _Layout(NamedTuple):
    """A warp's numbers are its height and width, its fields, its fill, and then its settings."""

    fields: int
    fills: int
    fill_overshoots: bool

    def split(self, numbers: tuple[Slot, ...]) -> tuple[Slot, Slot, Sequence[Slot], Sequence[Slot], Sequence[Slot]]:
        fill, settings = 2 + self.fields, 2 + self.fields + self.fills
        return numbers[0], numbers[1], numbers[2:fill], numbers[fill:settings], numbers[settings:]


def _plan_picking(planner: Planner, pick: nearest.Pick, layout: _Layout, *numbers: Slot) -> None:
    height, width, fields, fill, settings = layout.split(numbers)
    planner.clip()
    decode, pending = unchanged, planner.pending_encode
    if pending is not None and pending.bounded:  # Picking commutes with the curve, so only the fill is decoded.
        decode, fill = decoder(pending.space, False), list(fill) * (planner.channels // len(fill))
    else:
        planner.encode()
    if pick is nearest.table_pick:
        fields, settings = nearest.pillow_tables(planner, height, width, settings), ()
    else:
        fields = [beside_source(planner, field) for field in fields]
    is_float = planner.dtype.is_floating_point
    planner.sample(picked(pick, not is_float, len(fill), decode), settings, height, width, fill=fill, fields=fields)
    planner.finite = planner.finite and not is_float
    if layout.fill_overshoots:
        planner.may_overshoot()


def _pick_for(picture: Picture, mapping: Mapping, height: int, width: int) -> tuple[nearest.Pick, Sequence[Any]]:
    """The formula that picks the nearest pixel, and its settings."""
    settings: Sequence[Any] = mapping.settings
    as_pillow = picture.picks_as_pillow and not tensors_in(settings)
    if as_pillow and mapping.pick is nearest.perspective_pick:
        return nearest.table_pick, settings[2:]
    if as_pillow and mapping.pick is nearest.affine_pick:
        rows = [
            (a, b, c + (side - a * width - b * height) / 2)  # Pillow counts from the corner.
            for (a, b, c), side in ((settings[:3], picture.width), (settings[3:], picture.height))
        ]
        if rows[0][1] == rows[1][0] == 0:
            return nearest.table_pick, (rows[0][2], rows[0][0], rows[1][2], rows[1][1])
        reach = max([abs(a) * width + abs(b) * height + abs(c) for a, b, c in rows])
        if max(reach / 2, height, width) < nearest.LONGEST_FIXED_POINT_SIDE:
            return nearest.fixed_point_pick, [digit for row in rows for digit in nearest.fixed_point_digits(row)]
        return nearest.table_pick, (*rows[0], *rows[1], 0.0, 0.0, 1.0)
    return mapping.pick or nearest.position_pick(mapping.formula), (*settings, width, height)


class _Blending(NamedTuple):
    position: Callable[..., Color]
    mode: str
    taps: tuple[int, int]
    space: ColorSpace
    weighted: bool


def _plan_blending(planner: Planner, blending: _Blending, layout: _Layout, *numbers: Slot) -> None:
    (position, mode, taps, space, weighted), (height, width, fields, fill, settings) = blending, layout.split(numbers)
    guarded = mode == "bicubic" and rings(space)
    # Decoding each tap of a code is as fast as decoding a copy. For other values it took up to 2.7 times as long.
    reads_codes = planner.stored_dtype == torch.uint8 and not planner.computes
    begin_blend(planner, prepare_blend(planner, space, weighted, guarded))
    planner.make_room(for_formulas=reads_codes)
    decode = with_codes(space, weighted, False) if guarded else decoder(space, weighted)
    sampler = warped(position, mode, taps, planner.finite, len(fill), decode)
    fields = [beside_source(planner, field) for field in fields]
    planner.sample(sampler, [*settings, width, height], height, width, fill=fill, fields=fields, blends=True)
    end_blend(planner, space, weighted, guarded, mode == "bicubic" or layout.fill_overshoots)


def add_warp(picture: Picture, mapping: Mapping, options: Sampling) -> None:
    mode, space = options.check(picture)
    weighted, is_float = has_weights(picture.channels, space, options.alpha), picture.dtype.is_floating_point
    fill = picture.fill_values(options.fill, as_stored=is_float and mode == "nearest")
    fields = [] if mapping.field is None else [mapping.field]
    height, width = mapping.size or (picture.height, picture.width)
    if not is_float:
        _refuse_nan(tensors_in([*mapping.settings, *fields]))
    if not (picture.height and picture.width):
        return
    check_size(height, width)
    overshoots = not is_float and not 0 <= min(fill) <= max(fill) <= 1
    if mode == "nearest":
        pick, settings = _pick_for(picture, mapping, height, width)
        layout = _Layout(len(fields), len(fill), overshoots)
        picture.add(_plan_picking, (pick, layout), (height, width, *fields, *fill, *settings))
    else:
        if (space is DATA or isinstance(space, RGBSpace)) and all([value == 0 for value in fill]):  # noqa: C419
            fill = []
        elif space is not DATA:
            fill = fill * (picture.channels // len(fill))
        count = FILTER_SHAPES[mode, False][0]
        down, across = [count if side >= count else int(side) for side in (picture.height, picture.width)]
        kind = (
            _Blending(mapping.formula, mode, (down, across), space, weighted),
            _Layout(len(fields), len(fill), overshoots),
        )
        picture.add(_plan_blending, kind, (height, width, *fields, *fill, *mapping.settings))
    picture.height, picture.width = height, width
