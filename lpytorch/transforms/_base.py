"""What all transforms share. It uses only `v2.Transform`'s public hooks."""

import enum
from typing import Any, NoReturn

import torch
from torch.utils._pytree import tree_leaves
from torchvision.transforms import v2

from lpytorch.backends.torch_state import has_hooks
from lpytorch.functional._checks import check_tensor, plain
from lpytorch.functional._pictures import TENSOR_PICTURES, Picture, move_masks, run_step
from lpytorch.passes.drawn import settle
from lpytorch.passes.replay import Tape, replayed
from lpytorch.spaces.catalog import DATA, SpaceLike, color_space, space_or_data
from lpytorch.transforms._range import can_look, check_range
from lpytorch.transforms._samples import batch_of, blank, check_masks, is_picture, picture_places, refuse_arrays

Params = dict[str, Any]
_HOOKS = ("forward", "check_inputs", "make_params", "transform")


class Step(v2.Transform):
    """A transform that can describe what it does to a picture, so that a recipe can join it with others.

    Listed before a torchvision transform among the bases, it keeps that transform's arguments, draws and geometry.
    A recipe also calls the private methods of the classes that only move pixels with torchvision's own instances.
    """

    per_sample = False
    _flips_coin = False  # Whether it applies with probability `p`.
    _draws = False
    _moves = False  # Whether masks, boxes and keypoints follow.
    _as_written = True  # False for a user's subclass that overrides one of torchvision's hooks.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drawing = [base for base in cls.__mro__ if "make_params" in vars(base) or "_draw_once" in vars(base)]
        cls._draws = drawing != [Step, v2.Transform]
        if not cls.__module__.startswith("lpytorch"):
            ours: Any = next(base for base in cls.__mro__ if base.__module__.startswith("lpytorch"))
            cls._as_written = ours._as_written and all(
                getattr(cls, name) is getattr(ours, name) for name in (*_HOOKS, "__call__", "_call_kernel")
            )

    def _fuses(self, picture: Picture) -> bool:
        """Whether `_describe` can take this picture."""
        return True

    def _describe(self, picture: Picture, params: Params) -> None:
        raise NotImplementedError

    def _draw_once(self, flat_inputs: list[Any]) -> Params:
        params: Params = super().make_params(flat_inputs)
        return params

    def _live(self, params: Params) -> tuple[str, ...] | None:
        """The parameters that vary between calls, if no step depends on their values; see `replay`."""
        return None if params else ()

    def _takes_any_size(self) -> bool:
        """Whether the picture's size matters only to the draw; see `replayed`."""
        return False

    # A class that can draw for each item of a batch has a method (flat_inputs, batch) here. Such draws are made on the
    # batch's device, so nothing is copied there, and a CUDA graph draws anew on each replay.
    _draw_each: Any = None

    def _draw(self, flat_inputs: list[Any]) -> Params:
        batch = batch_of(flat_inputs) if self.per_sample else None
        return (
            self._draw_once(flat_inputs) if batch is None else {**self._draw_each(flat_inputs, batch), "batch": batch}
        )

    def make_params(self, flat_inputs: list[Any]) -> Params:
        params = self._draw(flat_inputs)
        return dict(zip(params, settle(list(params.values())), strict=True))

    def forward(self, *inputs: Any) -> Any:
        if self._flips_coin:
            items = tree_leaves(inputs) if self.per_sample else []
            if batch_of([items[place] for place in picture_places(items)]):  # Each item has its own coin.
                return v2.Transform.forward(self, *inputs)
        elif len(inputs) == 1 and type(inputs[0]) in TENSOR_PICTURES and self._as_written:
            # Taking a sample apart costs as much as converting a small picture, and a lone tensor does not need it.
            (image,) = inputs
            if self.per_sample or torch.compiler.is_compiling() or not is_plain(self):
                return self.transform(image, self._draw([image]))
            pixels = image if type(image) is torch.Tensor else plain(image)
            return replayed(
                self, (type(image),), pixels, lambda tape: self._alone(image, tape), None, self._takes_any_size()
            )
        return super().forward(*inputs)

    def _alone(self, image: torch.Tensor, tape: Tape) -> Any:
        tape.watch(self)
        seen = image if image.ndim < 3 else blank(check_tensor(image).shape)
        return self.transform(image, draw_once(type(self), self, [seen], tape))

    def transform(self, inpt: Any, params: Params) -> Any:
        return self._picture(inpt, params) if is_picture(inpt) else self._annotation(inpt, params)

    def _picture(self, image: Any, params: Params) -> Any:
        return run_step(image, self._describe, params)

    def _theirs(self, inpt: Any, params: Params) -> Any:
        return super().transform(inpt, params)

    def _annotation(self, inpt: Any, params: Params) -> Any:
        if not self._moves:
            return inpt
        return follow(type(self), self, inpt, params) if "batch" in params else self._theirs(inpt, params)


def is_plain(member: Any) -> bool:
    """Whether calling a module does just what its class says."""
    return not has_hooks(member) and (torch.compiler.is_compiling() or member.__dict__.keys().isdisjoint(_HOOKS))


def draw_once(step: type[Step], member: Any, seen: list[Any], tape: Tape) -> Params:
    make = member._draw_once if isinstance(member, Step) else member.make_params
    if type(member).make_params is v2.Transform.make_params or (step is type(member) and not member._draws):
        return {}
    params: Params = tape.draw(make, seen, lambda params: step._live(member, params))
    return params


def follow(step: type[Step], member: Any, annotation: Any, params: Params) -> Any:
    """Move the masks of a batch whose items each have their own geometry."""
    check_masks(annotation, params["batch"].count)
    return move_masks(annotation, lambda picture: step._describe(member, picture, params))


class PictureTransform(Step):
    """A step that knows what its pictures hold."""

    space: SpaceLike
    _range_checked = False
    # A first float picture beyond these bounds is probably normalised, or in 0..255.
    _plausible = (-0.5, 8.0)
    _minds_peak = True
    _takes_data = False

    def _set_space(self, space: SpaceLike) -> None:
        (space_or_data if self._takes_data else color_space)(space)
        self.space = space

    def _input_space(self) -> SpaceLike:
        return self.space

    def _add(self, picture: Picture, params: Params) -> None:
        raise NotImplementedError

    def _describe(self, picture: Picture, params: Params) -> None:
        self._check_range(picture)
        self._add(picture, params)

    def _check_range(self, picture: Picture) -> None:
        if torch.compiler.is_compiling() or self._range_checked or not picture.dtype.is_floating_point:
            return
        if not picture.is_mask and can_look(picture):
            self._range_checked = True
            check_range(self, picture, space_or_data(self._input_space()))

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        refuse_arrays(flat_inputs)

    def extra_repr(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name[0] != "_" and name != "training"}
        return ", ".join(f"{name}={(v.value if isinstance(v, enum.Enum) else v)!r}" for name, v in shown.items())

    def __prepare_scriptable__(self) -> NoReturn:
        # torchvision's version would script its own gamma-encoded transform in place of this one.
        raise RuntimeError(f"{type(self).__name__} does not support TorchScript. Use torch.compile or torch.export.")


class ColorTransform(PictureTransform):
    """A colour step that torchvision has too. Data has no colours, so for ``space="data"`` torchvision's own runs."""

    _takes_data = True

    def _on_codes(self) -> bool:
        return space_or_data(self.space) is DATA

    def _set_space(self, space: SpaceLike) -> None:
        super()._set_space(space)
        if self.per_sample and self._on_codes():
            raise ValueError('Expected per_sample=False with space="data". Set it on the Compose around this step.')

    def _fuses(self, picture: Picture) -> bool:
        return not self._on_codes()

    def _picture(self, image: Any, params: Params) -> Any:
        return self._theirs(image, params) if self._on_codes() else super()._picture(image, params)
