"""The Triton back end's entry points. The same code launches on a GPU and in the interpreter."""

import contextlib
import functools
import inspect
import linecache
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl

from lpytorch.backends.cache import digest
from lpytorch.backends.choice import CannotRun
from lpytorch.backends.gpu import guard
from lpytorch.backends.gpu.emit import pixel_kernel
from lpytorch.backends.gpu.filter import filter_axis
from lpytorch.backends.layout import dense_strides, dim_order
from lpytorch.backends.plan import Layout, Steps, plan
from lpytorch.backends.taps import Filter, Taps
from lpytorch.compiler.program import Formula, Program, Trace, unchanged
from lpytorch.pixel import Value

# Pixels for each program: two a thread with four warps, since long formulas need many registers.
_BLOCK = 256

_verdicts: dict[torch.device, str | None] = {}
_failures: dict[Any, str] = {}


def _jit(function: Callable[..., None]) -> Any:
    """Triton would compile again whenever a size became 1 or a multiple of 16, or a pointer lost its alignment."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names)


@functools.lru_cache(maxsize=1024)
def _pixel_kernel(trace: Trace, layouts: tuple[Layout, ...], per_image: tuple[bool, ...], one_row: bool) -> Any:
    source = pixel_kernel(trace, layouts, per_image, one_row, _BLOCK)
    # Triton reads a kernel's source through `inspect`. Serving it from memory leaves no file to race for or to damage.
    name = f"<lpytorch kernel {digest(source)}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, name, "exec"), namespace)
    return _jit(namespace["kernel"])


_filter_kernel = _jit(filter_axis)


def start(device: torch.device) -> None:
    if device.type != "cuda" and not (device.type == "cpu" and triton.knobs.runtime.interpret):
        raise CannotRun(
            f"it takes CUDA tensors, and these are on {device}. TRITON_INTERPRET=1 lets it take CPU tensors"
        )


def _capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _require_check(device: torch.device) -> None:
    if device not in _verdicts:
        if _capturing(device):
            raise CannotRun(
                "its first use, which checks it, came during a CUDA graph capture. Run the call once before"
            )
        try:
            guard.check(_run, _filter, device)
            _verdicts[device] = None
        except (ArithmeticError, CannotRun) as error:
            _verdicts[device] = f"its check on {device} failed: {error}"
    if _verdicts[device] is not None:
        raise CannotRun(_verdicts[device])


def _launch(kernel: Any, programs: int, device: torch.device, *arguments: Any, **constants: Any) -> None:
    """Triton launches on the current device's current stream, so the tensors' device is made the current one."""
    if kernel in _failures:
        raise CannotRun(_failures[kernel])
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](*arguments, **constants, enable_fp_fusion=False)
    except Exception as error:  # Building takes a C compiler, ptxas and a driver, and each fails in its own way.
        _failures[kernel] = f"a kernel did not build or launch ({type(error).__name__}: {error})"
        raise CannotRun(_failures[kernel]) from error


def _run(
    program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]
) -> tuple[list[torch.Tensor], torch.Tensor | None]:
    device = images[0].device
    planned = plan(
        program, tuple([(image.dtype, image.shape, image.stride()) for image in images]), len(parameters), False
    )
    outputs = [
        torch.empty_strided(view.shape, view.strides, dtype=view.dtype, device=device) for view in planned.outputs
    ]
    pixels = planned.rows * planned.width
    tiles = triton.cdiv(pixels, _BLOCK)
    arguments: list[Any] = []
    for tensor, steps in zip((*images, *outputs), planned.steps, strict=True):
        arguments += [tensor, *steps]
    for value in parameters:
        arguments += [value, value.stride(0)] if isinstance(value, torch.Tensor) else [float(value)]
    partial = None
    if planned.trace.sums:  # Atomic adds would save a launch, but make the result depend on their order.
        partial = torch.empty(planned.images, tiles, len(planned.trace.sums), dtype=torch.float32, device=device)
        arguments.append(partial)
    per_image = tuple([isinstance(value, torch.Tensor) for value in parameters])
    kernel = _pixel_kernel(planned.trace, planned.layouts, per_image, planned.rows == 1)
    _launch(kernel, planned.images * tiles, device, *arguments, pixels, planned.width, tiles)
    return outputs, None if partial is None else partial.sum(1)


def run(
    program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]
) -> tuple[list[torch.Tensor], torch.Tensor | None]:
    _require_check(images[0].device)
    return _run(program, images, parameters)


@functools.lru_cache(maxsize=2048)
def _stream_taps(axis: Filter, device: torch.device, stream: int) -> Taps:
    return axis.taps(device, torch.float32)


def _taps(axis: Filter, device: torch.device) -> Taps:
    """Weights are computed on the device. A captured graph computes its own, since the cache may free these."""
    if axis.tensors() or _capturing(device):
        return axis.taps(device, torch.float32)
    return _stream_taps(axis, device, torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0)


def _filter_axis(source: torch.Tensor, axis: Filter, dim: int, order: list[int]) -> torch.Tensor:
    starts, weights = (table if table is None else table.contiguous() for table in _taps(axis, source.device))
    assert weights is not None
    shape = list(source.shape)
    shape[dim] = axis.size
    target = torch.empty_strided(shape, dense_strides(shape, order), dtype=torch.float32, device=source.device)
    images, channels, rows, width = (1, *shape)[-4:]
    tiles = triton.cdiv(rows * width, _BLOCK)
    table_strides = (0, 0) if len(weights) == 1 else (axis.size, weights.stride(0))
    _launch(
        _filter_kernel, images * tiles * channels, source.device,
        source, target, weights if starts is None else starts, weights,
        *Steps.of(source.stride()), *Steps.of(target.stride()), *table_strides,
        weights.shape[-1], source.shape[dim], channels, rows * width, width, tiles,
        DOWN=dim == -2, MIRRORED=starts is None, BLOCK=_BLOCK,
    )  # fmt: skip
    return target


def _filter(image: torch.Tensor, down: Filter, across: Filter, decode: Formula, encode: Formula) -> torch.Tensor:
    order = dim_order(image.shape, image.stride())
    linear = image if decode is unchanged else _run(Program(decode, torch.float32), [image], ())[0][0]
    filtered = _filter_axis(_filter_axis(linear, down, -2, order), across, -1, order)
    return filtered if encode is unchanged else _run(Program(encode, image.dtype), [filtered], ())[0][0]


def filter_image(image: torch.Tensor, down: Filter, across: Filter, decode: Formula, encode: Formula) -> torch.Tensor:
    _require_check(image.device)
    return _filter(image, down, across, decode, encode)
