"""Transforms that only move or replace pixels. They are torchvision's, with `per_sample` added."""

from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch
from torchvision.transforms import v2

from lpytorch.functional._checks import numbers_in
from lpytorch.functional._moves import add_erase, add_pad
from lpytorch.functional._pictures import Picture, plain_picture
from lpytorch.transforms._base import Params, Step
from lpytorch.transforms._draws import boxes, coins, offset_within, uniforms, with_chance
from lpytorch.transforms._samples import Batch
from lpytorch.transforms._spatial import Fills, fill_for


def pads_plainly(picture: Picture, margins: Sequence[int], fills: Any, mode: str) -> bool:
    """Whether `add_pad` gives what torchvision gives. Its errors, and its rules for odd fills, are left to it."""
    fill = numbers_in(fill_for(fills, picture.kind) or 0)
    if min(margins) < 0 or (len(fill) != 1 and (len(fill) != picture.channels or mode != "constant")):
        return False
    if mode in ("reflect", "symmetric"):
        return max(margins[::2]) < picture.width and max(margins[1::2]) < picture.height
    return not picture.finite or all(0 <= value <= 255 for value in fill) or picture.dtype.is_floating_point


class _Move(Step):
    """With one draw for all, what `_describe` cannot take is left to torchvision."""

    _moves = True

    def _picture(self, image: Any, params: Params) -> Any:
        if "batch" not in params and (isinstance(image, PIL.Image.Image) or not self._takes(image)):
            return self._theirs(image, params)
        return super()._picture(image, params)

    def _takes(self, image: torch.Tensor) -> bool:
        picture = plain_picture(image)
        return picture is not None and self._fuses(picture)

    def _extract_params_for_v1_transform(self) -> dict[str, Any]:
        params: dict[str, Any] = super()._extract_params_for_v1_transform()
        if params.pop("per_sample", False):
            raise RuntimeError("TorchScript does not support per_sample=True. Use torch.compile or torch.export.")
        return params


class _Flip(_Move):
    _flips_coin = True

    def __init__(self, p: float = 0.5, *, per_sample: bool = False) -> None:
        super().__init__(p)
        self.per_sample = per_sample

    def _draw_each(self, flat_inputs: list[Any], batch: Batch) -> Params:
        return {"sign": 1 - 2 * coins(batch, self.p)}


class RandomHorizontalFlip(_Flip, v2.RandomHorizontalFlip):
    """torchvision's `RandomHorizontalFlip`. In a recipe it costs nothing.

    >>> lp.RandomHorizontalFlip(p=1.0)(torch.tensor([[[1, 2, 3]]], dtype=torch.uint8))
    tensor([[[3, 2, 1]]], dtype=torch.uint8)
    """

    def _describe(self, picture: Picture, params: Params) -> None:
        picture.flip(-1, params.get("sign", -1))


class RandomVerticalFlip(_Flip, v2.RandomVerticalFlip):
    """torchvision's `RandomVerticalFlip`. In a recipe it costs nothing.

    >>> lp.RandomVerticalFlip(p=1.0)(torch.tensor([[[1], [2]]], dtype=torch.uint8)).flatten()
    tensor([2, 1], dtype=torch.uint8)
    """

    def _describe(self, picture: Picture, params: Params) -> None:
        picture.flip(-2, params.get("sign", -1))


def _margins(crop: Any, height: int, width: int) -> list[int]:
    left, right, top, bottom = crop.padding or (0, 0, 0, 0)
    short = [crop.size[1] - width - left - right, crop.size[0] - height - top - bottom]
    more = [max(missing, 0) if crop.pad_if_needed else 0 for missing in short]
    return [left + more[0], top + more[1], right + more[0], bottom + more[1]]


class RandomCrop(_Move, v2.RandomCrop):
    """torchvision's `RandomCrop`. In a recipe, the pixels that it cuts off are never computed.

    >>> lp.RandomCrop(32, padding=4, per_sample=True)(torch.rand(8, 3, 32, 32)).shape
    torch.Size([8, 3, 32, 32])
    """

    def __init__(
        self,
        size: int | Sequence[int],
        padding: int | Sequence[int] | None = None,
        pad_if_needed: bool = False,
        fill: Fills = 0,
        padding_mode: str = "constant",
        *,
        per_sample: bool = False,
    ) -> None:
        super().__init__(size, padding, pad_if_needed, fill, padding_mode)
        self.per_sample = per_sample

    def _fuses(self, picture: Picture) -> bool:
        return pads_plainly(picture, _margins(self, picture.height, picture.width), self._fill, self.padding_mode)

    def _draw_each(self, flat_inputs: list[Any], batch: Batch) -> Params:
        rows, columns = v2.query_size(flat_inputs)
        margins, (height, width) = _margins(self, rows, columns), self.size
        rooms = rows + margins[1] + margins[3] - height, columns + margins[0] + margins[2] - width
        if min(rooms) < 0:
            raise ValueError(
                f"Expected a crop no larger than the padded picture, got {[height, width]} for "
                f"{[height + rooms[0], width + rooms[1]]}. Set pad_if_needed=True, or resize first."
            )
        top, left = (
            offset_within(share, room) for share, room in zip(uniforms(batch, (0, 1), (0, 1)), rooms, strict=True)
        )
        return {"top": top, "left": left, "height": height, "width": width, "padding": margins}

    def _live(self, params: Params) -> tuple[str, ...] | None:
        return ("top", "left") if params["needs_pad"] else None  # A crop that is known is a view.

    def _describe(self, picture: Picture, params: Params) -> None:
        add_pad(
            picture,
            [int(margin) for margin in params["padding"]],
            fill_for(self._fill, picture.kind),
            self.padding_mode,
        )
        picture.crop(params["top"], params["left"], int(params["height"]), int(params["width"]))


class RandomErasing(_Move, v2.RandomErasing):
    """torchvision's `RandomErasing`. With `per_sample`, `p` applies to each item, and `inplace` is ignored.

    >>> int((lp.RandomErasing(1.0, (0.25, 0.25), (1, 1))(torch.ones(1, 8, 8)) == 0).sum())
    16
    """

    _flips_coin = True
    _moves = False

    def __init__(
        self,
        p: float = 0.5,
        scale: Sequence[float] = (0.02, 0.33),
        ratio: Sequence[float] = (0.3, 3.3),
        value: float | str | Sequence[float] = 0.0,
        inplace: bool = False,
        *,
        per_sample: bool = False,
    ) -> None:
        super().__init__(p, scale, ratio, value, inplace)
        self.per_sample = per_sample

    def _fuses(self, picture: Picture) -> bool:
        fits = picture.dtype.is_floating_point or all(0 <= value <= 255 for value in self.value or ())
        return fits and not (self.inplace and picture.untouched)

    def _annotation(self, inpt: Any, params: Params) -> Any:
        return inpt if "batch" in params else self._theirs(inpt, params)

    def _draw_each(self, flat_inputs: list[Any], batch: Batch) -> Params:
        channels, rows, columns = v2.query_chw(flat_inputs)
        ratio = [1 / bound for bound in self.ratio]
        top, left, height, width, share = boxes(batch, (rows, columns), self.scale, ratio, (0, 0), margin=1, spare=1)
        values = self.value or torch.randn(
            batch.count, channels, rows, columns, dtype=torch.float32, device=batch.device
        )
        return {"i": top, "j": left, "h": height * with_chance(share, self.p), "w": width, "v": values}

    def _describe(self, picture: Picture, params: Params) -> None:
        if params["v"] is not None and (self.value or params["v"].numel()):
            add_erase(picture, [params[name] for name in "ijhw"], self.value or params["v"])
