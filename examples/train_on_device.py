"""Train a small classifier on pictures of mixed sizes, with all the preprocessing on the model's device.

    python -m examples.train_on_device --steps 100

It uses a GPU where CUDA is available, and the CPU otherwise.
"""

import argparse

import torch
from torch import nn
from torch.utils.data import DataLoader

import lpytorch as lp
from examples.photos import SIX, photo


class Photographs(torch.utils.data.Dataset):
    """Stands for a folder of files. Each item is a whole uint8 picture, and which of the six it is."""

    def __len__(self) -> int:
        return 1_000_000

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return photo(SIX[index % len(SIX)]), index % len(SIX)


def main(arguments: list[str] | None = None) -> list[float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args(arguments)

    # Workers only decode. `collate_fn=list` hands their samples over as they are, each of its own size.
    loader = DataLoader(Photographs(), batch_size=24, num_workers=options.workers, collate_fn=list)
    recipe = lp.Compose([
        lp.RandomResizedCrop(32, scale=(0.3, 1.0)),
        lp.RandomHorizontalFlip(),
        lp.RandomApply([lp.ColorJitter(0.2, 0.2, 0.2)], p=0.8),
        lp.ToDtype(torch.float32, scale=True),
        lp.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    ])  # fmt: skip
    layers = [nn.Conv2d(3, 16, 3, 2), nn.GELU(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(64, len(SIX))]
    model = nn.Sequential(*layers).to(options.device)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)

    losses = []
    for _, samples in zip(range(options.steps), loader, strict=False):
        # Only the crops travel, and the labels come along. Nothing here waits for the device.
        images, labels = recipe.batch(samples, device=options.device, together=True)
        loss = nn.functional.cross_entropy(model(images), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.detach())

    history = torch.stack(losses).tolist()
    print(f"loss {history[0]:.3f} -> {history[-1]:.3f} on {options.device}")
    return history


if __name__ == "__main__":
    main()
