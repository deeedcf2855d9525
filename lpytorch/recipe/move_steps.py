"""torchvision's steps that only move or replace pixels. Our classes of the same names inherit them."""

from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch
from torchvision.transforms import v2

from lpytorch.compiler.storage import TOP_CODES
from lpytorch.functional.geometry.moves import add_crop, add_erase, add_flip, add_pad
from lpytorch.image.checks import numbers_in
from lpytorch.image.picture import Fill, Picture
from lpytorch.recipe import quick_draws
from lpytorch.recipe.batch_draws import boxes, coins, offset_within, uniforms, with_chance
from lpytorch.recipe.items import Batch, blank, size_of, stand_ins
from lpytorch.recipe.step import Params, Step


def fill_for(fills: Any, kind: type) -> Fill:
    """A fill, or torchvision's dictionary of them by type."""
    if isinstance(fills, dict):
        family = PIL.Image.Image if issubclass(kind, PIL.Image.Image) else kind
        fills = fills.get(kind, fills.get(family, fills.get("others")))
    fill: Fill = fills
    return fill


def _can_hold(picture: Picture, values: Sequence[float]) -> bool:
    top = TOP_CODES.get(picture.dtype)
    return top is None or getattr(picture, "split", False) or all([0 <= value <= top for value in values])  # noqa: C419


def _pads_plainly(picture: Picture, margins: Sequence[int], fills: Any, mode: str) -> bool:
    """Whether `add_pad` gives what torchvision gives. Its errors, and its rules for odd fills, are left to it."""
    given = fill_for(fills, picture.kind)
    fill = numbers_in(given or 0)
    if min(margins) < 0 or (picture.is_mask and isinstance(given, (list, tuple))):
        return False
    if len(fill) != 1 and (len(fill) != picture.channels or mode != "constant"):
        return False
    if mode in ("reflect", "symmetric"):
        return max(margins[::2]) < picture.width and max(margins[1::2]) < picture.height
    return _can_hold(picture, fill)


class _Flip(Step):
    _moves = _flips_coin = _takes_columns = True

    def _draw_each(self: Any, inputs: list[Any], batch: Batch) -> Params:
        return {"sign": 1 - 2 * coins(batch, self.p)}


class HorizontalFlip(_Flip):
    def _describe(self, picture: Picture, params: Params) -> None:
        add_flip(picture, -1, params.get("sign"))


class VerticalFlip(_Flip):
    def _describe(self, picture: Picture, params: Params) -> None:
        add_flip(picture, -2, params.get("sign"))


class CenterCrop(Step):
    _moves = _takes_columns = True

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        sides = numbers_in(self.size)
        height, width = int(sides[0]), int(sides[-1])
        spares = picture.height - height, picture.width - width
        top, left = [round(spare / 2) if spare >= 0 else -(-spare // 2) for spare in spares]
        add_crop(picture, top, left, height, width)
        if picture.moves:  # Where it pads, torchvision rounds the corner of boxes otherwise than the picture's.
            picture.moves[-1] = picture.moves[-1]._replace(numbers=[round(s / 2) for s in spares], corner=(top, left))


def _margins(padding: Any) -> list[int]:
    return [int(margin) for margin in (numbers_in(padding) * 4)[:4]]


class Pad(Step):
    _moves = True

    def _fuses(self: Any, picture: Picture) -> bool:
        return _pads_plainly(picture, _margins(self.padding), self._fill, self.padding_mode)

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        add_pad(picture, _margins(self.padding), fill_for(self._fill, picture.kind), self.padding_mode)


class ZoomOut(Step):
    _moves = _flips_coin = _draws = True

    def _fuses(self: Any, picture: Picture) -> bool:
        return _pads_plainly(picture, [0], self._fill, "constant")

    def _draw_once(self: Any, inputs: list[Any]) -> Params:
        return v2.RandomZoomOut.make_params(self, stand_ins(inputs))  # type: ignore[no-any-return]

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        add_pad(picture, params["padding"], fill_for(self._fill, picture.kind), is_wide=True)


def _crop_margins(crop: Any, height: int, width: int) -> list[int]:
    left, right, top, bottom = crop.padding or (0, 0, 0, 0)
    short = [crop.size[1] - width - left - right, crop.size[0] - height - top - bottom]
    more = [max(missing, 0) if crop.pad_if_needed else 0 for missing in short]
    return [left + more[0], top + more[1], right + more[0], bottom + more[1]]


def _crop_room(crop: Any, rows: int, columns: int) -> tuple[list[int], tuple[int, int]]:
    """The margins, and how far the crop can move down and across in the padded picture."""
    margins, (height, width) = _crop_margins(crop, rows, columns), crop.size
    return margins, (rows + margins[1] + margins[3] - height, columns + margins[0] + margins[2] - width)


def _crop_params(crop: Any, top: Any, left: Any, margins: list[int], needs_crop: bool) -> Params:
    box = {"top": top, "left": left, "height": crop.size[0], "width": crop.size[1]}
    return {"needs_crop": needs_crop, **box, "needs_pad": any(margins), "padding": margins}


class Crop(Step):
    _moves = _draws = _takes_columns = True
    _draws_together = "for each size"

    def _fuses(self: Any, picture: Picture) -> bool:
        margins = _crop_margins(self, picture.height, picture.width)
        return not any(margins) or _pads_plainly(picture, margins, self._fill, self.padding_mode)

    def _draw_once(self: Any, inputs: list[Any]) -> Params:
        if quick_draws.is_possible():
            margins, rooms = _crop_room(self, *size_of(inputs))
            if min(rooms) >= 0:
                top, left = [quick_draws.below(room + 1) if room else 0 for room in rooms]
                return _crop_params(self, top, left, margins, any(rooms))
        return v2.RandomCrop.make_params(self, stand_ins(inputs))  # type: ignore[no-any-return]

    def _draw_each(self: Any, inputs: list[Any], batch: Batch) -> Params:
        (margins, rooms), (height, width) = _crop_room(self, *size_of(inputs)), self.size
        if min(rooms) < 0:
            raise ValueError(
                f"Expected a crop no larger than the padded picture, got {[height, width]} for "
                f"{[height + rooms[0], width + rooms[1]]}. Set pad_if_needed=True, or resize first."
            )
        top, left = (
            offset_within(share, room) for share, room in zip(uniforms(batch, (0, 1), (0, 1)), rooms, strict=True)
        )
        return _crop_params(self, top, left, margins, True)

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        if any(params["padding"]):
            add_pad(picture, _margins(params["padding"]), fill_for(self._fill, picture.kind), self.padding_mode)
        if params["needs_crop"]:
            add_crop(picture, params["top"], params["left"], int(params["height"]), int(params["width"]))


class Erasing(Step):
    _flips_coin = _draws = True

    def _fuses(self: Any, picture: Picture) -> bool:
        return _can_hold(picture, self.value or ()) and not (self.inplace and not picture.ops)

    def _edits_annotations(self) -> bool:
        return True  # It warns that it passes them by.

    def _draw_once(self: Any, inputs: list[Any]) -> Params:
        return v2.RandomErasing.make_params(self, stand_ins(inputs))  # type: ignore[no-any-return]

    def _draw_stand_in(self, inputs: list[Any]) -> Params:
        return {"i": 0, "j": 0, "h": 1, "w": 1, "v": blank((1, 1, 1))}

    def _draw_each(self: Any, inputs: list[Any], batch: Batch) -> Params:
        channels, rows, columns = v2.query_chw(stand_ins(inputs))
        ratio = [1 / bound for bound in self.ratio]
        top, left, height, width, share = boxes(batch, (rows, columns), self.scale, ratio, (0, 0), margin=1, spare=1)
        values = self.value or torch.randn(
            batch.count, channels, rows, columns, dtype=torch.float32, device=batch.device
        )
        return {"i": top, "j": left, "h": height * with_chance(share, self.p), "w": width, "v": values}

    def _describe(self: Any, picture: Picture, params: Params) -> None:
        if params["v"] is not None and (self.value or params["v"].numel()):
            add_erase(picture, [params[name] for name in "ijhw"], self.value or params["v"])
