"""What `per_sample=True` needs beyond a member's own draws."""

from collections.abc import Callable
from typing import Any

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from lpytorch.compiler.storage import rearrange
from lpytorch.functional._choices import restore_unless
from lpytorch.image.checks import plain
from lpytorch.image.labels import Masks
from lpytorch.image.picture import Picture
from lpytorch.passes.lazy import evaluate
from lpytorch.recipe.batch_draws import coins
from lpytorch.recipe.items import Batch, check_masks, is_picture, like
from lpytorch.recipe.sample import Sample
from lpytorch.recipe.step import STEPS, Params, Step

_ONLY_SOME = "only some pictures take these steps"


def mixes_pictures(member: Any) -> bool:
    """Whether this is `CutMix` or `MixUp`, or a container with one. Those need the whole batch."""
    if isinstance(member, (v2.CutMix, v2.MixUp)):
        return True
    step = STEPS.get(type(member))
    if not isinstance(member, v2.Transform) or (step is not None and step._walk is None):
        return False
    return any([mixes_pictures(part) for part in getattr(member, "transforms", ())])  # noqa: C419


def draws_for_each_picture(member: Any) -> bool:
    """Whether this is a random transform of ours or of torchvision's that does not mix pictures."""
    kind = type(member)
    if not kind.__module__.startswith(("torchvision.transforms", "lpytorch")) or mixes_pictures(member):
        return False
    return any(word in kind.__name__ for word in ("Random", "Aug", "Jitter", "Gaussian", "Elastic", "JPEG"))


def follow(step: type[Step], member: Any, masks: Any, params: Params) -> Any:
    """Move the masks of a batch whose items each have their own geometry. torchvision cannot."""
    check_masks(masks, params["batch"].count)
    picture = Masks(plain(masks).unsqueeze(-3), type(masks))
    step._describe(member, picture, params)
    return tv_tensors.wrap(plain(picture.finish()), like=masks)


def in_turn(sample: Sample, batch: Batch, on_item: Callable[[list[Any]], list[Any]], name: str) -> None:
    """Replace the sample's items by what `on_item` makes of each item of the batch."""
    sample.whole(f"{name} takes the pictures one by one")
    items, (pictures, annotations) = sample.items, sample.roles()
    for place in annotations:
        check_masks(items[place], batch.count)
    places, results = [*pictures, *annotations], []
    for index in range(batch.count):
        found = on_item([like(plain(item)[index], item) if i in places else item for i, item in enumerate(items)])
        results.append({place: found[place].clone() for place in places})  # A user's step may reuse its buffer.
    for place in places:
        parts = [plain(result[place]) for result in results]
        if any(part.shape != parts[0].shape for part in parts):
            raise ValueError(
                f"Expected one size for the batch with per_sample=True, but {name} gives each picture its own. "
                "Use the recipe's batch(), with a crop to one size after it."
            )
        items[place] = like(rearrange(lambda *each: torch.stack(each), *parts), results[0][place])
    sample.forget_roles()


def for_some(sample: Sample, batch: Batch, p: float, visit: Callable[[], None]) -> None:
    """Every item takes the steps, and those whose coin says no get their old pixels back."""
    chosen, (places, annotations) = coins(batch, p), sample.roles()
    for place in annotations:
        sample.close(place, _ONLY_SOME)
    saved, items = [picture.copy() for picture in sample.pictures() or ()], list(sample.items)
    visit()
    pictures = sample.pictures() if saved and len(sample.items) == len(items) else None
    for picture, before in zip(pictures or (), saved, strict=False):
        restore_unless(picture, before, chosen)
    for place, old in enumerate(items):
        if (place in places and pictures) or not isinstance(old, (torch.Tensor, Picture)):
            continue
        new = sample.close(place, _ONLY_SOME)
        if new is old:
            continue
        if not is_picture(old):
            check_masks(old, batch.count)
        if isinstance(old, Picture) or new.shape != old.shape:
            raise ValueError(
                "Expected steps that only some pictures take to keep their shape and type. Use per_sample=False."
            )
        taken = evaluate([chosen])[0].to(old.device).view(-1, *[1] * (old.ndim - 1)) > 0
        sample.items[place] = like(_where(taken, plain(new), plain(old)), new)


def _where(taken: torch.Tensor, new: torch.Tensor, old: torch.Tensor) -> torch.Tensor:
    return rearrange(lambda a, b: torch.where(taken, a, b), new, old)
