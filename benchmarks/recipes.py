"""Whole recipes, from a 500×375 uint8 photograph to a normalised 224×224 float tensor, beside the peers'."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import albumentations as A
import cv2
import numpy as np
import torch
from torchvision import io
from torchvision.transforms import v2

import lpytorch as lp
from benchmarks.timing import medians, print_table
from examples.photos import SIX, photo
from lpytorch import functional as LF

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
BILINEAR = v2.InterpolationMode.BILINEAR
NAMES = ("train", "eval", "SimCLR", "affine", "RandAugment")
CALLS = 24  # In each turn. A recipe's time depends on its draws, so every contender gets the same seeds.


def steps(T: Any, name: str) -> list[Any]:
    """`T` is torchvision's v2, or lpytorch."""
    train, jitter = [T.RandomResizedCrop(224), T.RandomHorizontalFlip()], T.ColorJitter(0.4, 0.4, 0.4, 0.1)
    return {
        "train": train,
        "eval": [T.Resize(256), T.CenterCrop(224)],
        "SimCLR": [*train, T.RandomApply([jitter], 0.8), T.RandomGrayscale(0.2), T.RandomApply([T.GaussianBlur(23)])],
        "affine": [*train, T.RandomAffine(15, (0.1, 0.1), (0.9, 1.1), interpolation=BILINEAR), jitter],
        "RandAugment": [*train, T.RandAugment(interpolation=BILINEAR)],
    }[name] + [T.ToDtype(torch.float32, scale=True), T.Normalize(MEAN, STD)]


def albumentations_recipe(name: str) -> Callable[[Any], Any] | None:
    train, factors = [A.RandomResizedCrop((224, 224)), A.HorizontalFlip()], (0.4, 0.4, 0.4, 0.1)
    members = {
        "train": train,
        "eval": [A.SmallestMaxSize(256), A.CenterCrop(224, 224)],
        "SimCLR": [*train, A.ColorJitter(*factors, p=0.8), A.ToGray(p=0.2), A.GaussianBlur((23, 23), (0.1, 2.0))],
        "affine": [*train, A.Affine((0.9, 1.1), (-0.1, 0.1), rotate=(-15, 15), p=1), A.ColorJitter(*factors, p=1)],
    }.get(name)
    if members is None:
        return None
    recipe = A.Compose([*members, A.Normalize(MEAN, STD), A.ToTensorV2()], seed=0)
    return lambda array: recipe(image=array)["image"]


def photographs() -> list[torch.Tensor]:
    """Interleaved, as a decoder leaves them."""
    return [LF.resize(photo(name), (375, 500)).permute(1, 2, 0).contiguous().permute(2, 0, 1) for name in SIX]


def check_agreement(name: str, image: torch.Tensor) -> None:
    """With the same seed and no linear light, ours must be torchvision's picture, but for its rounding."""
    theirs, results = v2.Compose(steps(v2, name)), []
    for recipe in (theirs, lp.from_torchvision(theirs, space="data")):
        torch.manual_seed(0)
        results.append(recipe(image))
    if not (results[0] - results[1]).abs().mean() < 0.03:
        raise SystemExit(f"The {name} recipe differs from torchvision's.")


def _turn(recipe: Callable[[Any], Any], inputs: list[Any]) -> Callable[[], None]:
    seeds = itertools.count()

    def call() -> None:
        torch.default_generator.manual_seed(next(seeds))  # torch.manual_seed takes as long as a picture.
        for index in range(CALLS):
            recipe(inputs[index % len(inputs)])

    return call


def _row(label: str, ours: list[float], theirs: float, fastest: float | None, count: int = CALLS) -> list[str]:
    def beside(seconds: float | None) -> list[str]:
        return ["", ""] if seconds is None else [f"{seconds / count * 1e6:.0f}", f"{seconds / max(ours):.2f}"]

    return [label, " / ".join(f"{seconds / count * 1e6:.0f}" for seconds in ours), *beside(theirs), *beside(fastest)]


def tensor_rows(seconds: float, only: str) -> Iterator[list[str]]:
    mixed = photographs()
    layouts, arrays = ([image.contiguous() for image in mixed], mixed), [x.permute(1, 2, 0).numpy() for x in mixed]
    for name in [name for name in NAMES if only.lower() in name.lower()]:
        check_agreement(name, mixed[0])
        calls = [_turn(T.Compose(steps(T, name)), images) for T in (lp, v2) for images in layouts]
        calls += [_turn(recipe, arrays) for recipe in [albumentations_recipe(name)] if recipe]
        for call in calls + calls[:2] * (30 if name == "RandAugment" else 3):  # Each way through compiles once.
            call()
        times = medians(calls, seconds, patience=60)
        yield _row(name, times[:2], min(times[2:4]), times[4] if times[4:] else None)


def pil_row(seconds: float) -> list[str]:
    images = [v2.functional.to_pil_image(image) for image in photographs()]
    recipes = [T.Compose([*steps(T, "train")[:2], T.ToImage(), *steps(T, "train")[2:]]) for T in (lp, v2)]
    fastest = albumentations_recipe("train")
    calls = [_turn(recipe, images) for recipe in (*recipes, lambda image: fastest(np.asarray(image)))]
    calls[0]()
    ours, *theirs = medians(calls, seconds, patience=60)
    return _row("train, from PIL", [ours], *theirs)


def new_sizes_row(name: str, seconds: float) -> list[str]:
    """As in a real data set, hardly a size comes twice."""
    large = photographs()[0].permute(1, 2, 0).repeat(2, 2, 1)

    def on_the_next_size(recipe: Callable[[torch.Tensor], Any]) -> Callable[[Any], Any]:
        sizes = itertools.cycle(itertools.product(range(345, 405), range(400, 600)))
        return lambda _: recipe(large[tuple(map(slice, next(sizes)))])

    ours, theirs, fastest = lp.Compose(steps(lp, name)), v2.Compose(steps(v2, name)), albumentations_recipe(name)
    recipes = [lambda x: ours(x.permute(2, 0, 1)), lambda x: theirs(x.permute(2, 0, 1)), lambda x: fastest(x.numpy())]
    times = medians([_turn(on_the_next_size(recipe), [None]) for recipe in recipes], seconds, patience=60)
    return _row(f"{name}, each picture of a new size", times[:1], *times[1:])


def compiled_row(name: str, seconds: float) -> list[str]:
    """Random sizes make torchvision's crop compile again and again, until torch gives up. Warming waits for that."""
    images, theirs = photographs(), torch.compile(v2.Compose(steps(v2, name)))
    calls = [_turn(recipe, images) for recipe in (lp.Compose(steps(lp, name)), theirs)]
    for call in calls * 2:
        call()
    ours, compiled = medians(calls, seconds, patience=60)
    return _row(f"{name}, torchvision under torch.compile", [ours], compiled, None)


class Files(torch.utils.data.Dataset):
    def __init__(self, paths: list[Path], read: Callable[[str], Any], recipe: Callable[[Any], Any]) -> None:
        self.paths, self.read, self.recipe = paths, read, recipe

    def __len__(self) -> int:
        return 512

    def __getitem__(self, index: int) -> Any:
        return self.recipe(self.read(str(self.paths[index % len(self.paths)]))), index


def loader_row() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.jpg") for name in SIX]
        for path, image in zip(paths, photographs(), strict=True):
            v2.functional.to_pil_image(image).save(path, quality=90)
        ways = [
            (Files(paths, io.decode_image, lambda image: image), lp.Compose(steps(lp, "train")).batch),
            (Files(paths, io.decode_image, v2.Compose(steps(v2, "train"))), None),
            (Files(paths, lambda path: cv2.imread(path, cv2.IMREAD_COLOR_RGB), albumentations_recipe("train")), None),
        ]
        options = {"num_workers": 2, "persistent_workers": True, "multiprocessing_context": "fork"}
        loaders = [torch.utils.data.DataLoader(files, 32, collate_fn=collate, **options) for files, collate in ways]
        calls = [lambda loader=loader: sum(len(labels) for _, labels in loader) for loader in loaders]
        for call in calls:
            call()
        ours, *theirs = medians(calls, 8, patience=60)
    return _row("train, two workers decoding labelled JPEG files", [ours], *theirs, count=512)


def print_recipes(seconds: float, only: str = "") -> None:
    rows = list(tensor_rows(seconds, only))
    if not only:
        rows += [pil_row(seconds), *[new_sizes_row(name, seconds) for name in NAMES[:2]], loader_row()]
        rows += [compiled_row(name, seconds) for name in NAMES[:2]]
    if rows:
        print("Recipes on one thread, in µs a picture. Pairs are planar / interleaved; speed-ups are of the slower.\n")
        print_table(["Recipe", "Ours", "torchvision", "Speed-up", "albumentations", "Speed-up"], rows)
