"""What a recipe asks of a member that it knows."""

from typing import Any

from torch.compiler import is_dynamo_compiling

from lpytorch.backends.torch_state import has_hooks
from lpytorch.image.picture import Picture

Params = dict[str, Any]
# The step that joins each class of member. Our classes are their own steps, as are those of users that change none of
# their hooks. `run` adds torchvision's.
STEPS: dict[type, type["Step"]] = {}
_HOOKS = ("forward", "check_inputs", "make_params", "transform")


class Step:
    """Our transforms inherit this. For torchvision's, a subclass lends its methods to their instances.

    A recipe calls them anew for every sample and keeps nothing, so an edited member takes effect at once.
    """

    per_sample = False
    _flips_coin = False  # Whether it applies with probability `p`.
    _draws = False
    _moves = False  # Whether masks, boxes and keypoints follow the picture.
    _changes_types = False  # Whether the rule for what counts as a picture may give another answer afterwards.
    _draw_sees_annotations = False
    _as_written = True  # False for a user's subclass that overrides one of torchvision's hooks.

    # A member that is more than a draw and some ops, such as a container, has a method (run, per_sample) here.
    _walk: Any = None
    # One that can draw for each item of a batch has a method (inputs, batch) here. Such draws are made on the batch's
    # device, so nothing is copied there, and a CUDA graph draws anew on each replay.
    _draw_each: Any = None
    # Whether a row of those draws serves as one picture's draw, in a list of "any sizes" or "for each size" in it.
    _draws_together: str | None = None
    _takes_columns = False  # Whether `_describe` can take a group of pictures, whose sizes and draws are columns.
    # One whose draw is as large as the picture has a method (inputs) here that gives `explain` a cheap stand-in.
    _draw_stand_in: Any = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("lpytorch"):
            ours: Any = next(base for base in cls.__mro__ if base.__module__.startswith("lpytorch"))
            cls._as_written = ours._as_written and all(
                getattr(cls, name) is getattr(ours, name) for name in (*_HOOKS, "__call__", "_call_kernel")
            )
        if cls._as_written:
            STEPS[cls] = cls

    def _fuses(self, picture: Picture) -> bool:
        """Whether `_describe` can take this picture."""
        return True

    def _draw_once(self, inputs: list[Any]) -> Params:
        """One draw for the whole sample. `inputs` may hold open `Picture`s."""
        raise NotImplementedError

    def _describe(self, picture: Picture, params: Params) -> None:
        """Append the step's ops."""

    def _edits_annotations(self) -> bool:
        """Whether its `transform` does something to masks, boxes or keypoints, other than move them."""
        return False


def is_as_written(member: Any) -> bool:
    """Whether no method has been replaced on this instance."""
    return is_dynamo_compiling() or bool(member.__dict__.keys().isdisjoint(_HOOKS))


def is_plain(member: Any) -> bool:
    """Whether calling a module does just what its class says."""
    return not has_hooks(member) and is_as_written(member)
