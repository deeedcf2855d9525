"""A sample while a recipe works on it."""

from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors

from lpytorch.functional._files import ImageFile, is_file, open_file
from lpytorch.functional._labels import Masks, open_masks
from lpytorch.functional._opening import open_colors, plain_picture
from lpytorch.functional._pictures import Picture
from lpytorch.recipe.coordinates import Points, open_coordinates
from lpytorch.recipe.items import picture_places

_LEAVES = (torch.Tensor, PIL.Image.Image)
_ANNOTATIONS = (tv_tensors.TVTensor, Masks, Points)
END = "the recipe ends"


class Sample:
    """It is whole, or taken apart into `items`. An item is open while it is a `Picture` with ops, or `Points`."""

    def __init__(self, inputs: Sequence[Any]) -> None:
        self.many = len(inputs) > 1
        self.keep(tuple(inputs) if self.many else inputs[0])

    def keep(self, whole: Any) -> None:
        self._whole = whole
        self._structure: Any = None
        self._items: list[Any] | None = None
        self.forget_roles()

    def forget_roles(self) -> None:
        """Call this when an item has been closed or replaced, or may have changed its type."""
        self._roles: tuple[list[int], list[int]] | None = None
        self._pictures: list[Picture] | None = None

    @property
    def items(self) -> list[Any]:
        if self._items is None:
            if isinstance(self._whole, _LEAVES):
                self._items = [self._whole]
            elif isinstance(self._whole, ImageFile):
                self._items = [open_file(self._whole)]
            else:
                self._leaves, self._structure = tree_flatten(self._whole, is_leaf=is_file)
                self._items = [open_file(leaf) if isinstance(leaf, ImageFile) else leaf for leaf in self._leaves]
        return self._items

    @property
    def has_files(self) -> bool:
        return any([isinstance(item, Picture) and is_file(item.given) for item in self.items])  # noqa: C419

    def roles(self) -> tuple[list[int], list[int]]:
        """The places of the pictures among the items, and those of the annotations."""
        if self._roles is None:
            items = self.items
            if len(items) == 1 and type(items[0]) in (torch.Tensor, Picture):
                self._roles = [0], []
            else:
                places = picture_places(items)
                self._roles = (
                    places,
                    [i for i, item in enumerate(items) if isinstance(item, _ANNOTATIONS) and i not in places],
                )
        return self._roles

    def rebuild(self, items: list[Any]) -> Any:
        """The sample with these items. If all are those that came in, it is the very container that came in."""
        if self._structure is None:
            return items[0]
        same = all([a is b for a, b in zip(items, self._leaves, strict=True)])  # noqa: C419
        return self._whole if same else tree_unflatten(items, self._structure)

    # Opening

    def put(self, place: int, picture: Picture, given: Any = None) -> Picture:
        picture.given, self.items[place], self._pictures = given, picture, None
        return picture

    def pictures(self) -> list[Picture] | None:
        """All pictures, opened; or None if there is none, or one that not every step can take as it is."""
        if self._pictures is None:
            pictures = []
            for place in self.roles()[0]:
                item = self.items[place]
                if not isinstance(item, Picture):
                    opened = plain_picture(item)
                    if opened is None:
                        return None
                    item = self.put(place, opened, item)
                pictures.append(item)
            self._pictures = pictures or None
        return self._pictures

    def open_colors(self, place: int) -> Picture:
        """Open a picture in any form that holds colours, converting it if need be."""
        item = self.items[place]
        if isinstance(item, Picture):
            return item
        opened = plain_picture(item)
        return self.put(place, self.converted(item)) if opened is None else self.put(place, opened, item)

    def converted(self, item: Any) -> Picture:
        return open_colors(item)

    def open_annotation(self, place: int, beside: Picture) -> Masks | Points | None:
        """Open masks, boxes or keypoints, if they can follow this picture."""
        item, size = self.items[place], (beside.height, beside.width)
        found = item if isinstance(item, (Masks, Points)) else open_masks(item) or open_coordinates(item)
        if isinstance(found, Masks) and (found.height, found.width) == size and found.device == beside.device:
            found.with_pil = beside.is_pil
            if found is not item:
                found.given = item
        elif not (isinstance(found, Points) and found.size == size):
            return None
        self.items[place] = found
        return found

    # Closing

    def finish(self, picture: Picture, reason: str) -> Any:
        """Run a picture's plan. One that no step has changed is the very object that came in."""
        if len(picture.ops) == picture.opening_ops and picture.kind is type(picture.given):
            return picture.given
        return picture.wrap(picture.pixels())

    def close(self, place: int, reason: str) -> Any:
        items = self._items or self.items
        item = items[place]
        if isinstance(item, Picture):
            items[place], self._pictures = self.finish(item, reason), None
        elif isinstance(item, Points):
            items[place] = item.finish()
        return items[place]

    def whole(self, reason: str = END) -> Any:
        """Close every item, and put the sample together."""
        if self._items is not None or not isinstance(self._whole, _LEAVES):  # It may hold a file.
            self.keep(self.rebuild([self.close(place, reason) for place in range(len(self.items))]))
        return self._whole
