"""`SanitizeBoundingBoxes` in a recipe. It does not look at the picture, so the picture's pass goes on."""

from typing import Any

import torch
from torchvision import tv_tensors

from lpytorch.image.checks import plain
from lpytorch.image.labels import Masks
from lpytorch.image.picture import Picture
from lpytorch.recipe.coordinates import Boxes, Points, open_coordinates
from lpytorch.recipe.items import blank, like
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import Step

_REASON = "SanitizeBoundingBoxes drops some masks"


def _as_given(item: Any) -> Any:
    """A getter only picks labels out of the sample, so it can be shown the items as they came in."""
    return item.given if isinstance(item, (Picture, Points)) and item.given is not None else item


def _on_upright_boxes(member: Any, sample: Sample) -> bool:
    """False, with nothing changed, for what is left to torchvision: its errors included."""
    items = sample.items
    shown = [_as_given(item) for item in items]
    places = [place for place, item in enumerate(shown) if isinstance(item, tv_tensors.BoundingBoxes)]
    boxes = items[places[0]] if len(places) == 1 else None
    boxes = boxes if isinstance(boxes, Boxes) else open_coordinates(boxes)
    if not isinstance(boxes, Boxes):
        return False
    count, labels = len(boxes.values), member._labels_getter(sample.rebuild(shown))
    labels = labels if isinstance(labels, (list, tuple)) else () if labels is None else (labels,)
    if not all(type(label) is torch.Tensor and label.shape[:1] == (count,) for label in labels):
        return False
    labelled = [place for label in labels for place, item in enumerate(shown) if item is label]
    if any(isinstance(items[place], Picture) for place in labelled):
        return False

    rows = boxes.sane_rows(float(member.min_size), float(member.min_area))
    items[places[0]] = boxes
    if len(rows) < count:
        boxes.values, boxes.changed, kept = boxes.values.take(rows, 0), True, torch.from_numpy(rows)
        for place, item in enumerate(items):
            if place in labelled:
                items[place] = _rows_of(item, kept)
            elif isinstance(item, (Masks, tv_tensors.Mask)) and _first_side(item) == count:
                masks = sample.close(place, _REASON)
                items[place] = like(_rows_of(plain(masks), kept), masks)
    return True


def _rows_of(values: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    is_quick = values.is_cpu and values.dtype in (torch.int64, torch.float32, torch.uint8, torch.bool)
    return values.index_select(0, rows) if is_quick else values[rows]  # The first takes a third of the time.


def _first_side(masks: Any) -> int:
    return int(masks.height if isinstance(masks, Masks) and len(masks.shape) == 3 else masks.shape[0])


class Sanitizing(Step):
    def _edit(self: Any, sample: Any) -> None:
        if _on_upright_boxes(self, sample):
            return
        # torchvision gets the sample with a stand-in for each open picture.
        items = sample.items
        pictures = {place: items[place] for place in sample.roles()[0] if isinstance(items[place], Picture)}
        for place in pictures:
            items[place] = blank((1, 1, 1)).as_subclass(tv_tensors.Image)
        whole = sample.whole(_REASON)
        sample.keep(self(*whole) if sample.many else self(whole))
        for place, picture in pictures.items():
            sample.items[place] = picture
