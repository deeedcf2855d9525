"""How well each gray-balance method does on real photographs, as shot and under known casts."""

import argparse
from collections.abc import Callable
from pathlib import Path

import cv2
import PIL.Image
import torch
from torchvision.transforms.v2 import functional as TF

from benchmarks.casts import EXPOSURES, cast, degrees, lights
from benchmarks.timing import print_table
from examples.photos import SIX, photo
from lpytorch import functional as LF
from lpytorch.functional.balance.correction import METHODS

# From a batch to the lights that were assumed and the corrected batch.
Method = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]


def opencv_gray_world(batch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    if not hasattr(cv2, "xphoto"):
        raise SystemExit("OpenCV's gray world is in opencv-contrib-python-headless, which `make setup` installs.")
    balancer = cv2.xphoto.createGrayworldWB()
    arrays = batch.permute(0, 2, 3, 1).contiguous().numpy()
    corrected = torch.stack([torch.from_numpy(balancer.balanceWhite(array)) for array in arrays]).permute(0, 3, 1, 2)
    # OpenCV does not tell its estimate, so take the light whose removal changes the linear means as it did.
    before, after = (LF.convert(images, "srgb", "linear_srgb").mean((2, 3)) for images in (batch, corrected))
    return before / after, corrected


CONTENDERS: dict[str, Method] = {
    "doing nothing": lambda batch: (torch.ones(len(batch), 3), batch),
    "OpenCV's gray world": opencv_gray_world,
    **{m: lambda batch, m=m: (LF.estimate_illuminant(batch, m), LF.gray_balance(batch, m)) for m in METHODS},
}


def score(method: Method, images: list[torch.Tensor], light: torch.Tensor) -> str:
    """The mean angular error, and the mean CIEDE2000 from the original once the exposures match."""
    errors = []
    for image in images:
        estimate, corrected = method(cast(image, light))
        original, result = (LF.convert(x, "srgb", "lpy")[..., 0, :, :].mean((-2, -1)) for x in (image, corrected))
        matched = LF.adjust_exposure(corrected, (original / result).log2())
        errors.append((degrees(estimate, light).mean(), LF.delta_e(matched, image).mean()))
    angle, difference = torch.tensor(errors).mean(0)
    return f"{angle:.1f}° / {difference:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.balance", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="your own sRGB photographs, in place of scikit-image's six")
    files = parser.parse_args().files
    images = [LF.resize(TF.pil_to_tensor(PIL.Image.open(file).convert("RGB")), None, max_size=640) for file in files]
    images = images or [photo(name) for name in SIX]
    conditions = [torch.ones(1, 3), *map(lights, EXPOSURES)]
    rows = [[name, *(score(method, images, light) for light in conditions)] for name, method in CONTENDERS.items()]
    print(f"Mean angular error / mean CIEDE2000 over {len(images)} photographs.\n")
    print_table(["Method", "As shot", *(f"Casts, {exposure}" for exposure in EXPOSURES)], rows)


if __name__ == "__main__":
    main()
