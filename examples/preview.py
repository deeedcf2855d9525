"""Draw the manual's preview: a photograph with boxes and a mask, and eight draws of a detection recipe."""

import sys

import torch
from torchvision import tv_tensors

import lpytorch as lp
from examples.photos import photo


def main() -> None:
    image = photo("coffee")
    y, x = torch.meshgrid(torch.arange(400.0), torch.arange(600.0), indexing="ij")
    mask = tv_tensors.Mask(((x - 288) / 85) ** 2 + ((y - 143) / 47) ** 2 < 1)  # The coffee.
    cup_and_spoon = [[170, 17, 411, 305], [324, 66, 425, 326]]
    boxes = tv_tensors.BoundingBoxes(cup_and_spoon, format="XYXY", canvas_size=image.shape[1:])
    recipe = lp.Compose(
        [
            lp.RandomResizedCrop((224, 336), scale=(0.4, 1.0), ratio=(1.3, 1.7)),
            lp.RandomHorizontalFlip(),
            lp.RandomRotation(8),
            lp.ColorJitter(0.3, 0.3, 0.3),
            lp.ToDtype(torch.float32, scale=True),
            lp.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
        ]
    )
    torch.manual_seed(0)
    recipe.preview(image, mask, boxes).save(sys.argv[1] if sys.argv[1:] else "docs/preview.jpg", quality=85)


if __name__ == "__main__":
    main()
