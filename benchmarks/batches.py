"""The recipes on a batch that is already on a device, beside torchvision and kornia."""

from typing import Any

import kornia.augmentation as K
import torch
from torchvision.transforms import v2

import lpytorch as lp
from benchmarks.recipes import MEAN, NAMES, STD, steps
from benchmarks.samples import mixed_photographs
from benchmarks.timing import medians, print_table


def kornia_recipe(name: str) -> torch.nn.Module:
    train = [K.RandomResizedCrop((224, 224), cropping_mode="resample"), K.RandomHorizontalFlip()]
    factors = (0.4, 0.4, 0.4, 0.1)
    members: dict[str, list[Any]] = {
        "train": train,
        "eval": [K.Resize(256, antialias=True), K.CenterCrop(224)],
        "SimCLR": [
            *train,
            K.ColorJiggle(*factors, p=0.8),
            K.RandomGrayscale(p=0.2),
            K.RandomGaussianBlur(23, (0.1, 2.0)),
        ],
        "affine": [*train, K.RandomAffine(15, (0.1, 0.1), (0.9, 1.1), p=1.0), K.ColorJiggle(*factors)],
    }
    return torch.nn.Sequential(*members[name], K.Normalize(MEAN, STD))


def print_batches(device: str, seconds: float, count: int = 64) -> None:
    images = [lp.functional.resize(image, (375, 500)).to(device) for image in mixed_photographs(count)]
    batch, rows = torch.stack(images).contiguous(), []
    for name in NAMES[:4]:
        ours, theirs, by_kornia = (
            lp.Compose(steps(lp, name), per_sample=True),
            v2.Compose(steps(v2, name)),
            kornia_recipe(name),
        )
        calls = [
            lambda: ours(batch),  # noqa: B023
            lambda: ours.batch(images),  # noqa: B023
            lambda: torch.stack([theirs(image) for image in images]),  # noqa: B023
            lambda: theirs(batch),  # noqa: B023
            lambda: by_kornia(batch / 255),  # noqa: B023
        ]
        if {tuple(call().shape) for call in calls} != {(count, 3, 224, 224)}:
            raise SystemExit(f"The {name} recipes differ in shape.")
        rows.append([name, *[f"{time * 1e3:.3g}" for time in medians(calls, seconds, device=device)]])
    print(f"Recipes on {count} pictures of 500×375 on {device}, in ms. All draw for each picture, unless they say.\n")
    print_table(["Recipe", "Ours", "Ours, from a list", "torchvision", "torchvision, one draw", "kornia"], rows)
