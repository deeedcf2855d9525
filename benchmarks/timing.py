"""Timing contenders in turn, so that a noisy machine treats them alike, and printing tables."""

import statistics
import time
from collections.abc import Callable, Sequence

import torch


def medians(
    calls: Sequence[Callable[[], object]], seconds: float = 1.5, patience: float = 2.0, device: str = "cpu"
) -> list[float]:
    """Each call's median time over rounds that take about `seconds` in all, and at least three.

    A short call is made twice in its turn, so that it is not timed with another's data in cache. One that takes over
    `patience` seconds is timed once, so warm up anything that compiles.
    """

    def timed(call: Callable[[], object]) -> float:
        if "cuda" in device:
            events = [torch.cuda.Event(enable_timing=True) for _ in range(2)]
            events[0].record()
            call()
            events[1].record()
            events[1].synchronize()
            return events[0].elapsed_time(events[1]) / 1e3
        start = time.perf_counter()
        call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - start

    samples: list[list[float]] = [[] for _ in calls]
    end, rounds = time.perf_counter() + seconds, 0
    while rounds < 3 or time.perf_counter() < end:
        rounds += 1
        for call, times in zip(calls, samples, strict=True):
            if not times or times[-1] < patience:
                first = timed(call)
                times.append(timed(call) if first < 0.05 else first)
    return [statistics.median(times) for times in samples]


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown."""
    cells = [[str(cell) for cell in line] for line in (header, *rows)]
    widths = [max(len(line[column]) for line in cells) for column in range(len(header))]
    for line in (cells[0], ["-" * width for width in widths], *cells[1:]):
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)), "|")
    print(flush=True)
