"""A sample while a recipe works on it."""

from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch

from lpytorch.image.files import ImageFile, is_file, open_file
from lpytorch.image.labels import Masks, open_masks
from lpytorch.image.opening import TENSOR_PICTURES, open_colors, plain_picture
from lpytorch.image.picture import Picture
from lpytorch.recipe.coordinates import Points, open_coordinates
from lpytorch.recipe.items import kind_of, roles_of
from lpytorch.recipe.nesting import put_together, take_apart

_LEAVES = (torch.Tensor, PIL.Image.Image)
_COMMON_PICTURES = (*TENSOR_PICTURES, ImageFile)
_LONE_PICTURE = (0,), ()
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
        self._roles: tuple[Sequence[int], Sequence[int]] | None = None
        self._pictures: list[Picture] | None = None
        self._is_annotated = self._all_open = False  # Whether it has annotations, and whether all are open.

    def forget_roles(self) -> None:
        """Call this when an item has been replaced, or may have changed its type."""
        self._roles, self._pictures, self._all_open = None, None, False

    @property
    def items(self) -> list[Any]:
        if self._items is None:
            self._leaves: list[Any] = []
            self._structure = take_apart(self._whole, self._leaves)
            self._items = [open_file(leaf) if isinstance(leaf, ImageFile) else leaf for leaf in self._leaves]
        return self._items

    @property
    def has_files(self) -> bool:
        return any([isinstance(item, Picture) and is_file(item.given) for item in self.items])  # noqa: C419

    def roles(self) -> tuple[Sequence[int], Sequence[int]]:
        """The places of the pictures among the items, and those of the annotations."""
        if self._roles is None:
            self._roles = roles_of(tuple(map(kind_of, self.items)))
        return self._roles

    def rebuild(self, items: list[Any]) -> Any:
        """The sample with these items. If all are those that came in, it is the very container that came in."""
        if self._structure is None:
            return items[0]
        for place, leaf in enumerate(self._leaves):
            if items[place] is not leaf:
                return put_together(self._structure, iter(items))
        return self._whole

    # Opening

    def put(self, place: int, picture: Picture, given: Any = None) -> Picture:
        picture.given, (self._items or self.items)[place], self._pictures = given, picture, None
        return picture

    def pictures(self) -> list[Picture] | None:
        """All pictures, opened; or None if there is none, or one that not every step can take as it is."""
        if self._items is None and type(self._whole) in _COMMON_PICTURES:  # It needs no taking apart.
            self._items, self._roles = [self._whole], _LONE_PICTURE
        if self._pictures is None:
            pictures, (places, annotations) = [], self._roles or self.roles()
            items = self._items or self.items
            for place in places:
                item = items[place]
                if not isinstance(item, Picture):
                    opened = plain_picture(item)
                    if opened is None:
                        return None
                    item = self.put(place, opened, item)
                pictures.append(item)
            self._pictures, self._is_annotated = pictures or None, bool(annotations)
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
        items = self._items or self.items
        found = item = items[place]
        if not isinstance(item, (Masks, Points)):
            found = open_masks(item) or open_coordinates(item)
        if isinstance(found, Points):
            if found.size != (beside.height, beside.width):
                return None
        elif found and found.height == beside.height and found.width == beside.width and found.device == beside.device:
            found.with_pil = beside.is_pil
            if found is not item:
                found.given = item
        else:
            return None
        items[place] = found
        return found  # type: ignore[no-any-return]

    # Closing

    def finish(self, picture: Picture, reason: str) -> Any:
        """Run a picture's plan. One that no step has changed is the very object that came in."""
        if len(picture.ops) == picture.opening_ops and picture.kind is type(picture.given):
            return picture.given
        if picture.ops:
            return picture.finish()
        pixels = picture.pixels()  # It may be the caller's tensor.
        return picture.wrap(pixels if picture.kind is torch.Tensor else pixels.as_subclass(torch.Tensor))

    def close(self, place: int, reason: str) -> Any:
        items = self._items or self.items
        item = items[place]
        if isinstance(item, Picture):
            items[place], self._pictures, self._all_open = self.finish(item, reason), None, False
        elif isinstance(item, Points):
            items[place], self._all_open = item.finish(), False
        return items[place]

    def whole(self, reason: str = END) -> Any:
        """Close every item, and put the sample together."""
        if self._items is not None or not isinstance(self._whole, _LEAVES):  # It may hold a file.
            items = self._items or self.items
            for place in range(len(items)):
                self.close(place, reason)
            self.keep(self.rebuild(items))
        return self._whole
