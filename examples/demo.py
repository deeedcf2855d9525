"""Resize, blur and balance real photographs, take a loss in Lpy and its gradient, and draw it beside torchvision."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torchvision.transforms import v2

import lpytorch as lp
from examples.photos import photo
from lpytorch import functional as LF

SIZE, SIGMA = (180, 240), 2.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sheet", nargs="?", type=Path, default=Path("build/demo.jpg"))
    path = parser.parse_args().sheet

    theirs = v2.Compose([v2.Resize(SIZE), v2.GaussianBlur(13, SIGMA)])
    ours = v2.Compose([lp.Resize(SIZE), lp.GaussianBlur(13, SIGMA)])
    balance, to_lpy, criterion = lp.GrayBalance("auto"), lp.RGBToLpy(), lp.LpyLoss(space="lpy")
    titles = [
        "Input, under a cast",
        "torchvision: resize, blur",
        "lpytorch: resize, blur",
        "… and gray balance",
        "Gradient of LpyLoss",
    ]
    scenes = {"rocket": 4500, "motorcycle": 3800, "coffee": 15000}

    figure = Figure(figsize=(12, 5.8), layout="constrained")
    for panels, (name, kelvin) in zip(figure.subplots(len(scenes), len(titles)), scenes.items(), strict=True):
        original = photo(name) / 255
        linear = LF.convert(original, "srgb", "linear_srgb")
        light = LF.adjust_temperature(torch.full((3, 1, 1), 0.1), kelvin, space="linear_srgb")
        image = LF.convert(linear * light / light.max(), "linear_srgb", "srgb").requires_grad_()

        filtered = ours(image)
        balanced = balance(filtered)
        loss = criterion(to_lpy(balanced), to_lpy(ours(original)))
        loss.backward()

        encoded = theirs(image.detach())
        lost = 1 - to_lpy(encoded)[0].mean() / to_lpy(image.detach())[0].mean()
        print(
            f"{name}: loss {loss:.4f}, gradient norm {image.grad.norm():.2e}; torchvision loses {lost:.1%} of the light"
        )
        pull = image.grad.norm(dim=0, keepdim=True)
        pictures = [image, encoded, filtered, balanced, (pull / pull.quantile(0.99)).expand(3, -1, -1)]
        for panel, title, picture in zip(panels, titles, pictures, strict=True):
            panel.imshow(LF.resize(picture.detach(), SIZE).clamp(0, 1).permute(1, 2, 0))
            panel.set_title(title if name == "rocket" else "")
            panel.axis("off")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 90})
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
