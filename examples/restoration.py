"""Small networks and tasks, shared by the training example and notebook."""

from collections.abc import Sequence

import torch
from torch import nn

import lpytorch as lp
from examples.photos import SIX, photo


class Crops(torch.utils.data.Dataset):
    """`length` random uint8 crops of some photographs."""

    def __init__(self, length: int, names: Sequence[str] = SIX, size: int = 32) -> None:
        self.length, self.photos = length, [photo(name) for name in names]
        self.crop = lp.Compose([lp.RandomResizedCrop(size, scale=(0.1, 1.0)), lp.RandomHorizontalFlip()])

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> torch.Tensor:
        return self.crop(self.photos[index % len(self.photos)])


def spoiler() -> lp.Compose:
    """Warm light, faded colours and soft focus, drawn for each item of a batch."""
    return lp.Compose([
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


class Autoencoder(nn.Module):
    """It must pass a picture through a quarter of its values, so its loss decides what is kept."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(3, width, 2, 2),
            nn.GELU(),
            nn.Conv2d(width, 3, 3, padding=1, padding_mode="replicate"),
            nn.Conv2d(3, width, 3, padding=1, padding_mode="replicate"),
            nn.GELU(),
            nn.ConvTranspose2d(width, 3, 2, 2),
        )

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return self.layers(image * 4 - 2) / 4 + 0.5


def with_photon_noise(image: torch.Tensor, photons: float) -> torch.Tensor:
    """As if white gave this many photons a pixel. The result is sRGB, and is not clipped."""
    light = lp.functional.convert(image, "srgb", "linear_srgb")
    return lp.functional.convert(torch.poisson(light * photons) / photons, "linear_srgb", "srgb")
