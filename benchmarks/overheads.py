"""What a call costs beside its pixels: small calls, start-up, memory, threads and scaling."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional as TF

import lpytorch as lp
from benchmarks.speed import photographs, use_threads
from benchmarks.timing import medians, print_table
from lpytorch import functional as LF

CALLS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "RGBToLab": lp.RGBToLab(),
    "resize to half": lambda x: LF.resize(x, x.shape[-2] // 2),
    "9×9 blur": lambda x: LF.gaussian_blur(x, 9),
    "adjust_hue": lambda x: LF.adjust_hue(x, 0.1),
    "ColorJitter": lp.ColorJitter(0.3, 0.3, 0.3, 0.05),
    "GrayBalance": lp.GrayBalance("lpy"),
    "rotate": lambda x: LF.rotate(x, 20),
    "adjust_sharpness": lambda x: LF.adjust_sharpness(x, 1.5),
}

START_UP = """
import time, torch, torchvision
image = torch.zeros(3, 512, 512, dtype=torch.uint8)
start = time.perf_counter()
import lpytorch as lp
lp.Compose
imported = time.perf_counter()
lp.{}(image)
print(imported - start, time.perf_counter() - imported)
"""


COLD = """
import time, lpytorch as lp
from benchmarks.recipes import steps, torch
recipe, image = lp.Compose(steps(lp, "SimCLR")), torch.zeros(3, 375, 500, dtype=torch.uint8)
start = time.perf_counter()
for _ in range(300):
    recipe(image)
print(time.perf_counter() - start)
"""
THEIRS = {
    "resize to half": lambda x: TF.resize(x, [4]),
    "9×9 blur": lambda x: TF.gaussian_blur(x, [9, 9]),
    "adjust_hue": lambda x: TF.adjust_hue(x, 0.1),
    "ColorJitter": v2.ColorJitter(0.3, 0.3, 0.3, 0.05),
    "rotate": lambda x: TF.rotate(x, 20, v2.InterpolationMode.BILINEAR),
    "adjust_sharpness": lambda x: TF.adjust_sharpness(x, 1.5),
}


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
        tiny = medians([run(small, 1, 100, way) for way in (call, THEIRS.get(name)) if way])
        one, two = medians([run(batch), run(batch, threads=2)], 3)
        ordinary, tenfold = medians([run(large), run(larger)], patience=60)
        rows.append(
            [
                name,
                " / ".join(f"{time * 1e4:.0f}" for time in tiny),
                f"{one / two:.2f}",
                f"{tenfold / ordinary:.1f}",
                extra_memory(call, larger),
            ]
        )
    print_table(
        [
            "uint8 call",
            "8×8, µs: ours / torchvision",
            "Gain from two threads",
            "240 MP over 24 MP",
            "Peak memory over output",
        ],
        rows,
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


def cold_recipe() -> None:
    with tempfile.TemporaryDirectory() as cache:
        output = subprocess.check_output([sys.executable, "-c", COLD], env={**os.environ, "LPYTORCH_CACHE_DIR": cache})
    print(
        f"With an empty cache, 300 calls of the SimCLR recipe, and all that they compile, take {float(output):.1f} s."
    )


if __name__ == "__main__":
    use_threads(1)
    calls()
    start_up()
    cold_recipe()
