"""What a call costs beside its pixels: small calls, start-up, memory, threads, scaling, and a DataLoader."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

import lpytorch as lp
from benchmarks.speed import photographs, use_threads
from benchmarks.timing import medians, print_table
from examples.photos import EXTRA, SIX, photo
from lpytorch import functional as LF

CALLS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "RGBToLab": lp.RGBToLab(),
    "resize to half": lambda x: LF.resize(x, x.shape[-2] // 2),
    "9×9 blur": lambda x: LF.gaussian_blur(x, 9),
    "adjust_hue": lambda x: LF.adjust_hue(x, 0.1),
    "ColorJitter": lp.ColorJitter(0.3, 0.3, 0.3, 0.05),
    "GrayBalance": lp.GrayBalance(),
    "rotate": lambda x: LF.rotate(x, 20),
    "adjust_sharpness": lambda x: LF.adjust_sharpness(x, 1.5),
}

START_UP = """
import time, torch, torchvision
image = torch.zeros(3, 512, 512, dtype=torch.uint8)
start = time.perf_counter()
import lpytorch as lp
imported = time.perf_counter()
lp.{}(image)
print(imported - start, time.perf_counter() - imported)
"""


def kilobytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def extra_memory(call: Callable[[torch.Tensor], torch.Tensor], image: torch.Tensor) -> str:
    """The rise of the process's peak resident memory during a call, over the output's size. Linux only."""
    if sys.platform != "linux":
        return "n/a"
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    output = call(image)
    return f"{(kilobytes('VmHWM') - before) * 1024 / output.nbytes:.2f}"


def calls() -> None:
    small, batch, large = photographs(1, 8, 8)[0], photographs(16, 512, 512), photographs(1, 4000, 6000)
    larger = photographs(1, 12000, 20000)
    rows = []
    for name, call in CALLS.items():

        def run(image: torch.Tensor, threads: int = 1, repeats: int = 1, call: Callable = call) -> Callable[[], None]:
            def repeat() -> None:
                torch.set_num_threads(threads)
                for _ in range(repeats):
                    call(image)

            return repeat

        call(small)
        (tiny,) = medians([run(small, repeats=100)])
        one, two = medians([run(batch), run(batch, threads=2)], 3)
        ordinary, tenfold = medians([run(large), run(larger)], patience=60)
        rows.append(
            [name, f"{tiny * 1e4:.0f}", f"{one / two:.2f}", f"{tenfold / ordinary:.1f}", extra_memory(call, larger)]
        )
    print_table(
        ["uint8 call", "8×8, µs", "Gain from two threads", "240 MP over 24 MP", "Peak memory over output"], rows
    )


def start_up() -> None:
    def fresh(transform: str, cache: str) -> list[float]:
        environment = {**os.environ, "LPYTORCH_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}  # As when installed.
        output = subprocess.check_output([sys.executable, "-c", START_UP.format(transform)], env=environment)
        return [float(word) for word in output.split()]

    rows = []
    for transform in ("RGBToLab()", "Resize(224)", "ColorJitter(0.3, 0.3, 0.3, 0.05)"):
        runs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                runs.append([fresh(transform, cache)[1], *fresh(transform, cache)])
        cold, imported, warm = (f"{statistics.median(column):.2f}" for column in zip(*runs, strict=True))
        rows.append([transform.partition("(")[0], imported, cold, warm])
    print_table(["First call", "Import, s", "Empty cache, s", "Warm cache, s"], rows)


class Photos(torch.utils.data.Dataset):
    """Decoded photographs, interleaved as a decoder leaves them."""

    def __init__(self, library: object) -> None:
        self.images = [
            tv_tensors.Image(photo(name).permute(1, 2, 0).contiguous().permute(2, 0, 1)) for name in SIX + EXTRA
        ]
        steps = [library.RandomResizedCrop(224), v2.RandomHorizontalFlip(), library.ColorJitter(0.4, 0.4, 0.4, 0.1)]
        self.chain = v2.Compose([*steps, v2.ToDtype(torch.float32, scale=True)])

    def __len__(self) -> int:
        return 512

    def __getitem__(self, index: int) -> torch.Tensor:
        return self.chain(self.images[index % len(self.images)])


def loader() -> None:
    rows = []
    for workers in (1, 2):
        loaders = [
            torch.utils.data.DataLoader(Photos(library), 32, num_workers=workers, persistent_workers=True)
            for library in (lp, v2)
        ]
        ours, theirs = medians([lambda loader=loader: sum(map(len, loader)) for loader in loaders], patience=60)
        rows.append([workers, f"{512 / ours:.0f}", f"{512 / theirs:.0f}", f"{theirs / ours:.1f}"])
    print_table(["DataLoader workers", "Ours, images/s", "torchvision, images/s", "Speed-up"], rows)


if __name__ == "__main__":
    use_threads(1)
    calls()
    start_up()
    loader()
