"""`RandomIoUCrop` in a recipe: the draws of torchvision, which spends a tenth of a millisecond on each attempt."""

import math
from typing import Any

import numpy as np
import torch
from torchvision import tv_tensors
from torchvision.ops import box_iou
from torchvision.transforms import v2

from lpytorch.functional.geometry.moves import add_crop
from lpytorch.image.picture import Picture
from lpytorch.recipe.coordinates import Boxes, open_coordinates
from lpytorch.recipe.dice.stream import Stream
from lpytorch.recipe.items import stand_ins
from lpytorch.recipe.step import Params, Size, Step

_CLOSE_CALL = 1e-4  # Nearer to the least overlap than this, torch's rounding decides.
_Corners = tuple[int, int, int, int]


def _plain_corners(inputs: list[Any]) -> np.ndarray | None:
    """The sample's boxes as XYXY, or None unless there is one set of ordinary, upright ones."""
    found = [open_coordinates(item) for item in inputs if isinstance(item, tv_tensors.BoundingBoxes)]
    if len(found) != 1 or not isinstance(found[0], Boxes):
        return None
    corners = found[0].corners(found[0].values)
    return corners if (corners[:, 2:] >= corners[:, :2]).all() and (abs(corners) < 2**15).all() else None


def _attempt(crop: Any, dice: Stream, rows: int, columns: int) -> _Corners | None:
    """Left, top, right and bottom, or None for a shape that is not allowed. The products are float32, as in torch."""
    least, spread = np.float32(crop.min_scale), np.float32(crop.max_scale - crop.min_scale)
    width, height = [int(np.float32(side) * (least + spread * _share(dice))) for side in (columns, rows)]
    if not crop.min_aspect_ratio <= width / height <= crop.max_aspect_ratio:
        return None
    left, top = [int(np.float32(room) * _share(dice)) for room in (columns - width, rows - height)]
    return (left, top, left + width, top + height) if width else None


def _share(dice: Stream) -> np.float32:
    return np.float32(dice.uniform(0.0, 1.0))


def _overlap(box: list[float], window: _Corners) -> float:
    """The intersection over the union, for a box whose middle lies in the window."""
    shared = math.prod([min(box[i + 2], window[i + 2]) - max(box[i], window[i]) for i in (0, 1)])
    return shared / (sum([(one[2] - one[0]) * (one[3] - one[1]) for one in (box, window)]) - shared)


def _window(crop: Any, dice: Stream, corners: np.ndarray) -> Params:
    rows, columns = dice.size()
    boxes, middles = corners.tolist(), (0.5 * (corners[:, :2] + corners[:, 2:])).tolist()
    while (least := crop.options[dice.below(len(crop.options))]) < 1:
        for window in filter(None, (_attempt(crop, dice, rows, columns) for _ in range(crop.trials))):
            left, top, right, bottom = window
            inside = [left < x < right and top < y < bottom for x, y in middles]
            if not any(inside):
                continue
            best = max([_overlap(box, window) for box, counts in zip(boxes, inside, strict=True) if counts])
            if abs(best - least) < _CLOSE_CALL:
                kept = torch.tensor(corners[inside], device="cpu")
                is_short = bool(box_iou(kept, kept.new_tensor([window])).max() < least)
            else:
                is_short = best < least
            if not is_short:
                box = {"top": top, "left": left, "height": bottom - top, "width": right - left}
                return {**box, "is_within_crop_area": torch.tensor(inside, device="cpu")}
    return {}


class IoUCrop(Step):
    _moves = True

    def _draw(self: Any, dice: Stream) -> Params:
        items, is_quick = dice.items(), not dice.leaves_to_torchvision and 0 <= self.min_scale <= self.max_scale
        if is_quick and (corners := _plain_corners(items)) is not None:
            return _window(self, dice, corners)
        self.check_inputs(inputs := stand_ins(items))
        return v2.RandomIoUCrop.make_params(self, inputs)  # type: ignore[no-any-return]

    def _size_after(self, size: Size, params: Params) -> Size:
        return (params["height"], params["width"]) if params else size

    def _edits_annotations(self) -> bool:
        return True  # It clears the boxes that lie outside.

    def _describe(self, picture: Picture, params: Params) -> None:
        if params:
            add_crop(picture, params["top"], params["left"], params["height"], params["width"])
