"""The CPU kernels' own time, beside the time that it takes only to read their pixels and write their results."""

import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch

import lpytorch as lp
from benchmarks.recipes import steps
from benchmarks.samples import interleaved, mixed_photographs
from benchmarks.speed import photographs
from benchmarks.timing import print_table
from lpytorch import functional as LF
from lpytorch.backends.cpu import jobs
from lpytorch.sources.source import TensorSource


def _windows(call: Callable[[Any], Any], images: list[torch.Tensor]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each call: the bytes that its plan reads, as rows of whole words, and its result."""
    found = []

    def read(source: TensorSource, window: Callable[[], Any]) -> torch.Tensor:
        top, left, height, width = window()
        rows = source.pixels.permute(1, 2, 0).numpy()[top : top + height, left : left + width]
        rows = rows.reshape(height, -1).view(np.uint8)
        found.append(rows[:, : rows.shape[1] // 8 * 8].view(np.int64))
        return source.pixels

    torch.manual_seed(0)
    with mock.patch.object(TensorSource, "read", read):
        return [(result.numpy(), found[-1]) for result in map(call, images)]


def _row(name: str, call: Callable[[Any], Any], images: list[torch.Tensor], seconds: float) -> list[str]:
    pairs, run_loop, rounds, in_kernels = _windows(call, images), jobs.run_loop, [], []

    def timed(*arguments: Any) -> None:
        start = time.perf_counter()
        run_loop(*arguments)
        in_kernels.append(time.perf_counter() - start)

    end = time.perf_counter() + seconds
    while len(rounds) < 3 or time.perf_counter() < end:
        torch.manual_seed(0)
        in_kernels.clear()
        start = time.perf_counter()
        with mock.patch.object(jobs, "run_loop", timed):
            for image in images:
                call(image)
        middle = time.perf_counter()
        for result, rows in pairs:
            np.bitwise_or.reduce(rows, 0)
            np.empty(result.nbytes, np.uint8).fill(0)
        rounds.append((middle - start, sum(in_kernels), time.perf_counter() - middle))
    return [name, *[f"{statistics.median(times) / len(images) * 1e6:.0f}" for times in zip(*rounds, strict=True)]]


def print_limits(seconds: float) -> None:
    mixed, square = mixed_photographs(), [interleaved(image) for image in photographs(4, 512, 512)]
    train, evaluate = (lp.Compose(steps(lp, name)) for name in ("train", "eval"))
    cases = [
        ("train", train, mixed),
        ("eval", evaluate, mixed),
        ("eval, from 12 megapixels", evaluate, [interleaved(LF.resize(image, (3000, 4000))) for image in mixed[:3]]),
        ("uint8 9×9 blur", lambda image: LF.gaussian_blur(image, 9, 1.7), square),
        ("sRGB → HSV", lambda image: LF.convert(image, "srgb", "hsv"), [image / 255 for image in square]),
    ]
    print("Interleaved pictures on one thread, in µs a picture.\n")
    print_table(["Job", "Whole call", "Kernel", "Only reading and writing"], [_row(*case, seconds) for case in cases])
