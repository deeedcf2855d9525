"""Run a pretrained classifier over labelled pictures with torchvision's eval recipe and with ours, and compare them.

python -m examples.pretrained FOLDER [--model resnet18.a1_in1k]

FOLDER has a subfolder for each class, named by its ImageNet id (n01440764), its index (0) or its name (tench). The
example needs timm, which downloads the model from the Hugging Face hub.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import timm
import torch
from torchvision.datasets import ImageFolder
from torchvision.datasets.folder import default_loader
from torchvision.transforms import InterpolationMode, v2
from tqdm import tqdm

import lpytorch as lp


def eval_recipes(config: dict) -> dict[str, Callable[[str], torch.Tensor]]:
    """From a file's path to the model's input, by each recipe. `config` is as timm gives it."""
    side, mode = config["input_size"][-1], InterpolationMode(config["interpolation"])
    shorter, mean, std = int(side / config["crop_pct"]), config["mean"], config["std"]
    rest = [v2.CenterCrop(side), v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.Normalize(mean, std)]
    theirs = v2.Compose([v2.Resize(shorter, mode), *rest])
    on_stored_values, in_linear_light = lp.from_torchvision(theirs, space="data"), lp.from_torchvision(theirs)
    return {
        "torchvision": lambda path: theirs(default_loader(path)),
        "ours, linear light off": lambda path: on_stored_values(lp.ImageFile(path, profile=False, orient=False)),
        "ours, in linear light": lambda path: in_linear_light(lp.ImageFile(path, profile=False, orient=False)),
        "ours, with profile and orientation too": lambda path: in_linear_light(lp.ImageFile(path)),
    }


def class_indices(names: list[str]) -> list[int]:
    info, known = timm.data.ImageNetInfo(), {}
    for index in range(info.num_classes()):
        words = [info.index_to_label_name(index), str(index), info.index_to_description(index).split(",")[0]]
        known = {**dict.fromkeys(map(str.lower, words), index), **known}
    spellings = [name.lower().replace("_", " ") for name in names]
    if unknown := [name for name, spelling in zip(names, spellings, strict=True) if spelling not in known]:
        raise SystemExit(f"The folder {unknown[0]!r} names no ImageNet class. Name it as n01440764, 0 or tench.")
    return [known[spelling] for spelling in spellings]


@torch.inference_mode()
def compare(model: Callable[[torch.Tensor], torch.Tensor], config: dict, folder: Path) -> None:
    data, recipes = ImageFolder(folder), eval_recipes(config)
    labels = torch.tensor(class_indices(data.classes))[data.targets]
    logits = [model(torch.stack([recipe(path) for recipe in recipes.values()])) for path, _ in tqdm(data.samples)]
    chances = torch.stack(logits, 1).softmax(-1)
    print(f"{len(labels)} pictures. Agreement and the change in probability are against torchvision's recipe.")
    print(f"{'Recipe':40}{'Accuracy':>10}{'Agreement':>11}{'Change':>9}")
    for name, found in zip(recipes, chances, strict=True):
        accuracy, agreement = [(found.argmax(1) == wanted).float().mean() for wanted in (labels, chances[0].argmax(1))]
        print(f"{name:40}{accuracy:10.1%}{agreement:11.1%}{(found - chances[0]).abs().sum(1).mean() / 2:9.3f}")


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.pretrained", description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="resnet18.a1_in1k", help="a name that timm knows (default %(default)s)")
    options = parser.parse_args()
    model = timm.create_model(options.model, pretrained=True).eval()
    compare(model, timm.data.resolve_model_data_config(model), options.folder)


if __name__ == "__main__":
    main()
