"""Run a training recipe on real photographs, and draw what linear light changes beside torchvision."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torchvision.transforms import v2

import lpytorch as lp
from examples.photos import SIX, photo
from lpytorch import functional as LF

SIZE = [180, 240]


def run_recipe() -> None:
    photos = [photo(name) for name in SIX]
    recipe = lp.Compose([
        lp.RandomResizedCrop(224),
        lp.RandomHorizontalFlip(),
        lp.ColorJitter(0.4, 0.4, 0.4, 0.1),
        lp.ToDtype(torch.float32, scale=True),
        lp.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    ])  # fmt: skip
    with lp.backend("cpu"):  # By name, so that it raises rather than fall back.
        print(recipe.explain(photos[0]))
        batch = recipe.batch(photos)
    print(f"{len(photos)} photographs of different sizes gave {list(batch.shape)}, with a mean of {batch.mean():.2f}.")


def comparisons() -> dict[str, list[torch.Tensor]]:
    """For each title: the input, torchvision's result, and ours."""
    y, x = torch.meshgrid(*[torch.arange(4.0 * side) for side in SIZE], indexing="ij")
    rings = (torch.hypot(x - x.mean(), y - y.mean()) ** 1.5 / 40).sin() > 0.85
    detail = (rings * torch.tensor([255, 235, 190]).view(3, 1, 1)).to(torch.uint8)
    colors = torch.tensor([[255, 0, 0], [0, 200, 0], [255, 0, 255], [0, 200, 255]], dtype=torch.uint8)
    stripes = LF.resize(colors.T[:, None], SIZE, "nearest")
    flower = LF.resize(photo("flower"), SIZE)
    # A camera on its daylight preset under tungsten light: the gains come before the clip.
    linear = LF.convert(LF.resize(photo("motorcycle"), SIZE), "srgb", "linear_srgb")
    cast = LF.convert(linear * torch.tensor([1.6, 1.0, 0.45]).view(3, 1, 1), "linear_srgb", "srgb", dtype=torch.uint8)
    return {
        "Fine bright detail, shrunk": [detail, *[F.resize(detail, [90, 120]) for F in (v2.functional, LF)]],
        "Saturated colours, blurred": [
            stripes,
            *[F.gaussian_blur(stripes, [61, 61], [10.0]) for F in (v2.functional, LF)],
        ],
        "Hue turned by a sixth": [flower, *[F.adjust_hue(flower, 0.17) for F in (v2.functional, LF)]],
        "A simulated cast, removed": [cast, None, LF.gray_balance(cast, "auto")],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sheet", nargs="?", type=Path, default=Path("build/demo.jpg"))
    path = parser.parse_args().sheet
    run_recipe()

    figure, columns = Figure(figsize=(11.5, 6.7), layout="constrained"), comparisons()
    for panels, (title, pictures) in zip(figure.subplots(3, len(columns)).T, columns.items(), strict=True):
        panels[0].set_title(title)
        for panel, label, picture in zip(panels, ("Input", "torchvision", "lpytorch"), pictures, strict=True):
            if picture is None:
                panel.text(0.5, 0.5, "has no gray balance", ha="center", color="gray")
            else:
                panel.imshow(LF.resize(picture, SIZE).permute(1, 2, 0), interpolation="nearest")
            panel.set(xticks=[], yticks=[], frame_on=False)
            panel.set_ylabel(label if title == next(iter(columns)) else "", fontsize=12)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 90})
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
