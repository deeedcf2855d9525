"""Whole chains in DataLoader workers."""

import torch
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from lpytorch import functional as LF


class Samples(torch.utils.data.Dataset):
    """A detection sample, a segmentation sample, a clip and a PIL image."""

    def __init__(self):
        self.pixels = torch.randint(256, (3, 300, 400), dtype=torch.uint8)
        self.chain = v2.Compose([
            lp.RandomResizedCrop(200),
            v2.RandomHorizontalFlip(),
            lp.RandomAffine(10, (0.1, 0.1)),
            lp.GaussianBlur(5),
            lp.GrayBalance("lpy"),
            lp.ColorJitter(0.3, 0.3, 0.3, 0.05, per_sample=True),
            lp.RandomColorTemperature(),
            lp.RGBToLpy(),
        ])  # fmt: skip

    def __len__(self):
        return 4

    def __getitem__(self, index):
        image = tv_tensors.Image(self.pixels)
        boxes = tv_tensors.BoundingBoxes([[50.0, 50, 350, 250]], format="XYXY", canvas_size=(300, 400))
        sample = [
            {"image": image, "boxes": boxes, "labels": torch.tensor([1])},
            {"image": image, "mask": tv_tensors.Mask(self.pixels[0] // 64)},
            {"image": tv_tensors.Video(self.pixels.expand(2, -1, -1, -1))},
            {"image": TF.to_pil_image(self.pixels)},
        ][index]
        with lp.backend("cpu"):
            return self.chain(sample)


def epochs(samples, method, workers, count):
    loader = torch.utils.data.DataLoader(
        samples, batch_size=None, num_workers=workers, multiprocessing_context=method, timeout=120
    )
    torch.manual_seed(1)
    return [list(loader) for _ in range(count)]


def test_spawned_workers_give_what_forked_ones_do():
    samples = Samples()
    assert_close(epochs(samples, "spawn", 1, 1), epochs(samples, "fork", 1, 1))


def test_samples_pass_through_workers():
    torch.set_num_threads(2)
    LF.convert(torch.rand(3, 512, 512), "srgb", "lab")
    samples = Samples()
    first, second = epochs(samples, "fork", 2, 2)
    assert_close(epochs(samples, "fork", 2, 1), [first])
    for one, other in zip(first, second, strict=True):
        assert one["image"].shape[-3:] == (3, 200, 200)
        assert not torch.equal(one["image"], other["image"])
    assert first[0]["boxes"].shape == (1, 4)
    assert first[1]["mask"].shape == (200, 200)
    assert torch.equal(*first[2]["image"])
