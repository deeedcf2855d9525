"""A small restoration task, shared by the training example and notebook."""

from collections.abc import Sequence

import torch
from torch import nn
from torchvision.transforms import v2

import lpytorch as lp
from examples.photos import SIX, photo


class Crops(torch.utils.data.Dataset):
    """`length` random uint8 crops of some photographs."""

    def __init__(self, length: int, names: Sequence[str] = SIX, size: int = 32) -> None:
        self.length, self.photos = length, [photo(name) for name in names]
        self.crop = v2.Compose([lp.RandomResizedCrop(size, scale=(0.1, 1.0)), v2.RandomHorizontalFlip()])

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> torch.Tensor:
        return self.crop(self.photos[index % len(self.photos)])


def spoiler() -> v2.Compose:
    """Warm light, faded colours and soft focus, drawn for each item of a batch."""
    return v2.Compose([
        lp.RandomColorTemperature((3500, 5000), tint=0.003, per_sample=True),
        lp.ColorJitter(brightness=(0.75, 0.85), saturation=(0.5, 0.7), per_sample=True),
        lp.GaussianBlur(5, (0.3, 0.9), per_sample=True),
    ])  # fmt: skip


class Restorer(nn.Module):
    """Three convolutions that predict a correction to their input."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(3, width, 3, padding=1, padding_mode="replicate"),
            nn.GELU(),
            nn.Conv2d(width, width, 1),
            nn.GELU(),
            nn.Conv2d(width, 3, 1),
        )

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return image + self.layers(image * 4 - 2) / 4
