"""From a printed kernel to a launch, alone or joined with like ones. The same code serves a GPU and the interpreter."""

import contextlib
import functools
import inspect
import linecache
import struct
import subprocess
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
import triton.language as tl

from lpytorch.backends.cache import digest
from lpytorch.backends.choice import CannotRun
from lpytorch.backends.gpu.emit import Kernel, joined_source_of, source_of
from lpytorch.backends.torch_state import unobserved

_MOST_JOINED = 65535  # The limit of a grid's second dimension.
_BUILD_ERRORS = ("CompilationError", "PTXASError", "OutOfResources")
_failures: dict[Any, str] = {}
_warmed: set[Any] = set()


@functools.lru_cache(maxsize=1024)
def _jit(kernel: Kernel, joined: bool) -> Any:
    source = joined_source_of(kernel) if joined else source_of(kernel)
    # Triton reads a kernel's source through `inspect`. Serving it from memory leaves no file to race for or to damage.
    name = f"<lpytorch kernel {digest(source)}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    namespace: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, name, "exec"), namespace)
    # Triton would compile again whenever a size became 1 or a multiple of 16, or a pointer lost its alignment.
    return triton.jit(namespace["kernel"], do_not_specialize=list(inspect.signature(namespace["kernel"]).parameters))


def _failed_to_build(error: Exception) -> bool:
    """Building takes a C compiler, ptxas and the driver's library, and each fails in its own way."""
    if isinstance(error, OSError | ImportError | AssertionError | subprocess.CalledProcessError):
        return True
    named = any(kind.__name__ in _BUILD_ERRORS for kind in type(error).__mro__)
    return named or any(word in str(error).lower() for word in ("compil", "ptxas", "passmanager", "active driver"))


def _start(
    function: Any, grid: tuple[int, ...], device: torch.device, arguments: Sequence[Any], **options: Any
) -> None:
    """Triton launches on the current device's current stream, so the tensors' device is made the current one."""
    if function in _failures:
        raise CannotRun(_failures[function])
    try:
        # A GPU's launch shows no operators to torch's modes, so the interpreter's must not either.
        with torch.cuda.device(device) if device.type == "cuda" else unobserved():
            function.run(*arguments, grid=grid, enable_fp_fusion=False, **options)
    except Exception as error:
        if not _failed_to_build(error):  # Such as a lack of memory, which may be over by the next call.
            raise
        _failures[function] = (
            f"a kernel did not build ({type(error).__name__}: {error}). "
            "Triton needs a C compiler and Python's headers at run time"
        )
        raise CannotRun(_failures[function]) from error


def compile_ahead(kernel: Kernel, device: torch.device, arguments: Sequence[Any]) -> None:
    """For the variant that another size would need."""
    if (kernel, device) not in _warmed and not triton.knobs.runtime.interpret:
        _start(_jit(kernel, False), (1,), device, arguments, warmup=True, num_warps=kernel.warps)
        _warmed.add((kernel, device))


class _Queue(threading.local):
    """Launches that wait, by how many of their picture's come before them, and by kernel."""

    waiting: dict[tuple[int, Kernel, torch.device], list[tuple[int, Sequence[Any]]]] | None = None
    depth = 0


_queue = _Queue()


@contextlib.contextmanager
def together() -> Iterator[None]:
    outer, _queue.waiting = _queue.waiting, _queue.waiting or {}
    try:
        yield
        catch_up()
    finally:
        _queue.waiting = None if outer is None else {}


def next_picture() -> None:
    _queue.depth = 0


def is_joining() -> bool:
    return _queue.waiting is not None


def launch(
    kernel: Kernel, programs: int, device: torch.device, arguments: Sequence[Any], may_wait: bool = False
) -> None:
    if may_wait and _queue.waiting is not None:
        _queue.waiting.setdefault((_queue.depth, kernel, device), []).append((programs, arguments))
        _queue.depth += 1
    else:
        catch_up()
        _start(_jit(kernel, False), (programs,), device, arguments, warmup=False, num_warps=kernel.warps)


def _word(argument: Any) -> int:
    if isinstance(argument, float):
        return int(struct.unpack("i", struct.pack("f", argument))[0])
    return int(argument.data_ptr() if isinstance(argument, torch.Tensor) else argument)


def catch_up() -> None:
    """Launch each kernel that waits once, with its arguments in a table. One copy takes all tables to the device."""
    if not _queue.waiting:
        return
    waiting, _queue.waiting = sorted(_queue.waiting.items(), key=lambda item: item[0][0]), {}
    rows = [[(count, *arguments) for count, arguments in launches] for _, launches in waiting]
    words = torch.tensor(
        [_word(value) for group in rows for row in group for value in row], dtype=torch.int64, device="cpu"
    )
    tables = {device: words.to(device) for device in {key[2] for key, _ in waiting}}
    place = 0
    for ((_, kernel, device), _), group in zip(waiting, rows, strict=True):
        for first in range(0, len(group), _MOST_JOINED):
            part = group[first : first + _MOST_JOINED]
            grid = (max(row[0] for row in part), len(part))
            _start(_jit(kernel, True), grid, device, [tables[device][place:]], warmup=False, num_warps=kernel.warps)
            place += len(part) * len(part[0])
