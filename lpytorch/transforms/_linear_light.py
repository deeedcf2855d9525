"""Running any transform in linear light."""

from collections.abc import Callable
from typing import Any

import PIL.Image
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors

from lpytorch.functional._checks import check_image, wrap_like
from lpytorch.functional._light import decode_image, encode_image, weights_by_alpha
from lpytorch.spaces.catalog import SpaceLike, color_space
from lpytorch.spaces.rgb import working_space
from lpytorch.transforms._samples import from_pil, is_picture, picture_places, to_pil
from lpytorch.transforms._spatial import SpatialTransform


class LinearLight(SpatialTransform):
    """Run a transform or chain between one decode and one encode.

    It sees float pictures in linear RGB, with colours multiplied by alpha unless ``alpha="data"``. So give it fills in
    0..1, and give lpytorch's own transforms ``space="linear_srgb"`` and ``alpha="data"``. What it returns is encoded to
    the input's space and dtype.

    >>> lp.LinearLight(torch.nn.AvgPool2d(2))(torch.tensor([[[0, 255], [255, 0]]], dtype=torch.uint8))
    tensor([[[188]]], dtype=torch.uint8)
    """

    def __init__(self, transform: Callable[..., Any], *, space: SpaceLike = "srgb", alpha: str = "straight") -> None:
        super().__init__()
        if not callable(transform):
            raise TypeError(f"Expected a transform, got {type(transform).__name__}. Wrap a list in v2.Compose.")
        self.inner = transform
        self._set_light(space, alpha)

    def forward(self, *inputs: Any) -> Any:
        space, weighted = color_space(self.space), weights_by_alpha(self.alpha_mode)
        items, structure = tree_flatten(inputs)
        self.check_inputs(items)
        places, sources = picture_places(items), []
        for place in places:
            is_pil = isinstance(items[place], PIL.Image.Image)
            image = tv_tensors.Image(from_pil(items[place])) if is_pil else items[place]
            pixels = check_image(image, space)
            self._check_range(pixels)
            sources.append((image, is_pil))
            items[place] = wrap_like(decode_image(pixels, space, weighted), image)

        results, structure = tree_flatten(self.inner(*tree_unflatten(items, structure)))
        if places and len(results) != len(items):  # As from FiveCrop: every new picture is encoded like the first.
            labels = [item for place, item in enumerate(items) if place not in places]
            places = [
                place
                for place, result in enumerate(results)
                if is_picture(result) and result.ndim >= 3 and not any(result is label for label in labels)
            ]
            sources = sources[:1] * len(places)
        for place, (image, is_pil) in zip(places, sources, strict=True):
            encoded = encode_image(check_image(results[place], working_space(space)), space, weighted, image.dtype)
            results[place] = to_pil(encoded) if is_pil else wrap_like(encoded, image)
        return tree_unflatten(results, structure)
