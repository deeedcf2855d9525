"""A 1080p NV12 frame to a normalised 224×224 tensor."""

from collections.abc import Callable

import cv2
import kornia
import numpy as np
import torch

import lpytorch as lp
from benchmarks.recipes import MEAN, STD
from benchmarks.timing import medians, print_table
from examples.photos import photo
from lpytorch import functional as LF


def contenders(height: int, width: int) -> dict[str, Callable[[], torch.Tensor]]:
    """All take studio-range BT.601, which is OpenCV's only NV12. Their results are checked against ours."""
    y, cb, cr = LF.to_planes(LF.resize(photo("motorcycle"), (height, width)), "bt601")
    frame = torch.cat([y, torch.stack([cb, cr], -1).flatten(-2)])
    recipe = lp.Compose([lp.NV12ToRGB("bt601"), lp.Resize((224, 224)), lp.Normalize(MEAN, STD)])
    offset, scale = np.float32(MEAN) * 255, 1 / (np.float32(STD) * 255)

    def opencv() -> torch.Tensor:
        small = cv2.resize(
            cv2.cvtColor(frame.numpy(), cv2.COLOR_YUV2RGB_NV12), (224, 224), interpolation=cv2.INTER_AREA
        )
        return torch.from_numpy((small - offset) * scale).permute(2, 0, 1)

    def by_kornia() -> torch.Tensor:
        chroma = frame[height:].view(height // 2, width // 2, 2).permute(2, 0, 1) - 128.0
        units = torch.tensor([0.872, 1.23]).view(2, 1, 1) / 224  # Its YUV has other scales than YCbCr.
        rgb = kornia.color.yuv420_to_rgb(((frame[:height] - 16.0) / 219)[None, None], (chroma * units)[None])
        small = kornia.geometry.resize(rgb, (224, 224), antialias=True)
        return kornia.enhance.normalize(small, torch.tensor(MEAN), torch.tensor(STD))[0]

    calls = {"Ours": lambda: recipe(frame), "OpenCV": opencv, "kornia": by_kornia}
    for name, call in calls.items():
        if not (call() - recipe(frame)).abs().mean() < 0.1:
            raise SystemExit(f"NV12: {name} differs from ours.")
    return calls


def print_video(seconds: float) -> None:
    calls = contenders(1080, 1920)
    times = medians(list(calls.values()), 4 * seconds)  # kornia takes most of each round.
    rows = [[name, f"{time * 1e3:.1f}", f"{time / times[0]:.2f}"] for name, time in zip(calls, times, strict=True)]
    print_table(["1080p NV12 to a normalised 224×224", "ms", "Over ours"], rows)
