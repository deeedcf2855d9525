"""Which code a function runs for each type of input."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import PIL.Image
from torchvision import tv_tensors
from torchvision.transforms.v2 import functional as tv_functional

from lpytorch.functional._labels import open_masks
from lpytorch.functional._opening import TENSOR_PICTURES

_Function = TypeVar("_Function", bound=Callable[..., Any])
# torchvision offers no public way to add a function. Without its registry, only `_call_kernel` is lost.
_REGISTRY = getattr(getattr(tv_functional, "_utils", None), "_KERNEL_REGISTRY", {})


def takes_samples(
    theirs: Callable[..., Any] | None = None, *, moves: bool = False, on_codes: bool = False
) -> Callable[[_Function], _Function]:
    """Hand annotations to torchvision's function, and let `Transform._call_kernel` take ours.

    A function that `moves` pixels takes masks itself, so that they are sampled as pictures are.
    With `on_codes`, torchvision's also does the work for ``space="data"``, in which there is no colour to adjust.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if "inpt" in kwargs:  # torchvision's name for the first argument.
                args = (kwargs.pop("inpt"), *args)
            image = args[0] if args else kwargs.get("image")
            if moves and (masks := open_masks(image)) is not None:
                kwargs.pop("image", None)
                return function(masks, *args[1:], **kwargs)
            foreign = isinstance(image, tv_tensors.TVTensor) and not isinstance(image, TENSOR_PICTURES[1:])
            if theirs is not None and (foreign or (on_codes and kwargs.get("space") == "data")):
                kept = {
                    name: value for name, value in kwargs.items() if name not in ("image", "space", "alpha", "peak")
                }
                return theirs(image, *args[1:], **kept)
            return function(*args, **kwargs)

        _REGISTRY[call] = dict.fromkeys([*TENSOR_PICTURES, PIL.Image.Image, *_REGISTRY.get(theirs, ())], call)
        return cast(_Function, call)

    return decorate
