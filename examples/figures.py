"""Showing pictures in the notebooks."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import torch

from lpytorch import functional as LF


def show(rows: Sequence[Mapping[str, torch.Tensor]], width: float = 13) -> None:
    """A grid of sRGB pictures under their titles."""
    columns = len(rows[0])
    aspects = [max(image.shape[-2] / image.shape[-1] for image in row.values()) for row in rows]
    size = (width, sum(aspect * width / columns + 0.35 for aspect in aspects))
    _, panels = plt.subplots(
        len(rows), columns, figsize=size, height_ratios=aspects, squeeze=False, layout="constrained"
    )
    for line, row in zip(panels, rows, strict=True):
        for panel, (title, image) in zip(line, row.items(), strict=True):
            panel.imshow(LF.convert(image.detach(), "srgb", "srgb", dtype=torch.uint8).permute(1, 2, 0))
            panel.set_title(title, fontsize=11)
            panel.axis("off")
    plt.show()
