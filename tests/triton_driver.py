"""Compile every kind of kernel for a real GPU, twice over with other sizes, and print what happened as JSON.

Usage: python -m tests.triton_driver COMPUTE_CAPABILITY
"""

import json
import sys

import torch
import triton

import lpytorch as lp
from benchmarks.dry_run import disassembly, dry_run
from benchmarks.recipes import steps
from lpytorch import functional as LF
from tests.helpers import LOSSES, interleaved, picture, value_and_gradient


def exercise(height, width, amount):
    image, codes = picture(2, 3, height, width), picture(2, 3, height, width, dtype=torch.uint8)
    for space in ("lpy", "lab", "hsv", "oklch"):
        value_and_gradient(lambda x: LF.convert(x, "srgb", space), image)  # noqa: B023
    for dtype in (torch.uint8, torch.uint16, torch.float16, torch.bfloat16):
        LF.adjust_hue(interleaved(picture(2, 4, height, width, dtype=dtype)), amount)
    value_and_gradient(lambda v: LF.adjust_contrast(image[..., 1:, 1:], v), torch.ones(2))
    value_and_gradient(lambda x: LOSSES["delta_ciede2000"](x, image, image[:, 0] > 0.5), image)
    value_and_gradient(lambda x: LF.gaussian_blur(LF.resize(x, 4, "lanczos"), 5, amount), image)
    value_and_gradient(lambda x: LF.rotate(x, amount), image)
    lp.GrayBalance("lpy")(codes)
    lp.RandomPerspective(per_sample=True)(codes)
    lp.Compose([lp.NV12ToRGB(), lp.Resize(4)])(codes[0, 0, : height // 3 * 3, : width // 2 * 2])
    lp.Compose(steps(lp, "affine")).batch([codes[0], codes[1, :, 1:, 2:]])


if __name__ == "__main__":
    with dry_run(int(sys.argv[1])) as launches:
        exercise(9, 13, 0.3)
        first, compilations = len(launches), []
        triton.knobs.runtime.jit_post_compile_hook = lambda **details: compilations.append(details["repr"])
        exercise(16, 32, 1.0)
    binaries = {launch.binary for launch in launches}
    spilled = sum(" STL" in disassembly(binary) for binary in binaries)
    print(
        json.dumps(
            {
                "compiled": len(binaries),
                "launches": [first, len(launches) - first],
                "again": compilations,
                "spilled": spilled,
            }
        )
    )
