"""Triton's real binder and compiler, with a driver that launches nothing. So kernels can be counted without a GPU."""

import contextlib
import functools
import importlib
import math
import re
import subprocess
import tempfile
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget

import lpytorch as lp

STREAM = 1234
_TYPES = {"i32": int, "i64": int, "fp32": float, "constexpr": int}


class Launch(NamedTuple):
    binary: bytes
    threads: int
    arguments: dict[str, Any]

    def trips(self) -> float:
        """Of the kernel's loop. Where each image has its own window, this is for the longest one."""
        given = self.arguments
        if "down_taps" in given:  # It walks the source rows of four output rows.
            return given["down_taps"] + 3 * given["down_source"] / given["down_size"]
        taps = [given[name] for name in ("taps", "across_taps", "axis_taps") if name in given]
        return taps[0] if taps else math.ceil(given.get("tiles", 1) / 256)

    def instructions(self) -> float:
        """Over all threads, with a loop's body weighed by its trips. The slow paths of division lie past the exit."""
        code = disassembly(self.binary)
        lines = [
            line for line in code.splitlines() if re.match(r"\s+/\*[0-9a-f]+\*/|\.L_x", line) and "NOP" not in line
        ]
        lines = lines[: max(i for i, line in enumerate(lines) if "EXIT" in line) + 1]
        labels, looped = {line.rstrip(":"): i for i, line in enumerate(lines) if line[0] == "."}, set()
        for i, line in enumerate(lines):
            if (target := re.search(r"BRA.*\((\.L_x_\d+)\)", line)) and labels.get(target[1], i) < i:
                looped.update(range(labels[target[1]], i + 1))
        return self.threads * sum(self.trips() if i in looped else 1 for i, line in enumerate(lines) if line[0] != ".")


@functools.cache
def disassembly(binary: bytes) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary)
        file.flush()
        return subprocess.check_output(
            [triton.knobs.nvidia.nvdisasm.path, "-c", file.name], text=True, stderr=subprocess.DEVNULL
        )


@contextlib.contextmanager
def dry_run(capability: int) -> Iterator[list[Launch]]:
    """Use once in a process. CPU tensors stand in, and results are left as they were allocated."""
    launches: list[Launch] = []

    def launcher(source: Any, metadata: Any) -> Any:
        def record(x: int, y: int, z: int, stream: int, binary: bytes, *rest: Any) -> None:
            arguments = dict(zip(source.signature, rest[-len(source.signature) :], strict=True))
            for name, kind in source.signature.items():
                if stream != STREAM or not isinstance(arguments[name], _TYPES.get(kind, torch.Tensor)):
                    raise TypeError(f"A launch on stream {stream} passed {arguments[name]!r} as {name}: {kind}")
            launches.append(Launch(binary, x * y * z * metadata.num_warps * 32, arguments))

        return record

    utilities = types.SimpleNamespace(
        load_binary=lambda name, binary, shared, device: (None, binary, 32, 0, 1024),
        get_device_properties=lambda _: {"max_shared_mem": 2**16},
    )
    triton.runtime.driver.set_active(
        types.SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda _: STREAM,
            get_current_target=lambda: GPUTarget("cuda", capability, 32),
            launcher_cls=launcher,
            utils=utilities,
        )
    )
    folder = "lpytorch.kernels.gpu" if lp.__version__ == "0.1.0" else "lpytorch.backends.gpu"
    # Nothing is computed, so the check on first use would rightly object.
    importlib.import_module(f"{folder}.launch").start = importlib.import_module(f"{folder}.guard").check = lambda *_: (
        None
    )
    with lp.backend("triton"):
        yield launches
