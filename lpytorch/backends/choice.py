"""Choosing the back end for a call."""

import contextlib
import functools
import importlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch.autograd import forward_ad

from lpytorch._names import choose
from lpytorch.backends.taps import Filter
from lpytorch.compiler.program import Formula, Program, Untraceable
from lpytorch.pixel import Value

_NAMES = ("reference", "numba", "triton")
_MODULES = {"numba": "lpytorch.backends.cpu.launch", "triton": "lpytorch.backends.gpu.launch"}
_BY_DEVICE = {"cpu": "numba", "cuda": "triton"}
_PLAIN = (torch.Tensor, torch.nn.Parameter)
_TRACING_MODES = tuple(torch._C._TorchDispatchModeKey.__members__.values())
_Result = TypeVar("_Result")


class CannotRun(RuntimeError):
    """A kernel back end cannot do what was asked. The reference can."""


class Kernels(Protocol):
    """What a kernel back end provides. Images have three or four dimensions; tensor parameters have one."""

    def start(self, device: torch.device) -> None:
        """Get ready for a device, or raise."""

    def run(
        self, program: Program, images: Sequence[torch.Tensor], parameters: Sequence[Value]
    ) -> tuple[list[torch.Tensor], torch.Tensor | None]:
        """The program's output images, and its sums as [images, sums]."""

    def filter_image(
        self, image: torch.Tensor, down: Filter, across: Filter, decode: Formula, encode: Formula
    ) -> torch.Tensor:
        """Decode, filter along both axes, and encode."""


class _Choice(threading.local):
    name: str | None = None


_choice = _Choice()
_warned: set[str] = set()


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Run this thread's calls on one back end: ``"reference"``, ``"numba"`` or ``"triton"``.

    It takes precedence over ``LPYTORCH_BACKEND``. Without either, the device decides. A back end that is chosen by name
    raises where it cannot run; it never falls back.

    >>> with lp.backend("reference"):
    ...     LF.convert(torch.ones(3, 1, 1), "srgb", "lab").flatten()
    tensor([100.,   0.,   0.])
    """
    previous, _choice.name = _choice.name, choose(name, _NAMES, "back end")
    try:
        yield
    finally:
        _choice.name = previous


def _chosen() -> str | None:
    if _choice.name is not None:
        return _choice.name
    name = os.environ.get("LPYTORCH_BACKEND")
    return choose(name, _NAMES, "back end in LPYTORCH_BACKEND") if name else None


def under_func_transform() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def needs_gradient(tensors: Sequence[torch.Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def abstraction(tensors: Sequence[torch.Tensor]) -> str | None:
    """Why these tensors' values cannot simply be read, if they cannot."""
    if torch.compiler.is_compiling() or torch._C._is_tracing():
        return "the call is being compiled or exported"
    if under_func_transform():
        return "the call is under torch.func or forward-mode differentiation"
    if torch._C._len_torch_dispatch_stack() and any(map(torch._C._get_dispatch_mode, _TRACING_MODES)):
        return "the call is being traced"
    for tensor in tensors:
        if type(tensor) not in _PLAIN or tensor.is_meta or not torch._C._has_storage(tensor):
            return f"a {type(tensor).__name__} without plain memory was passed"
    return None


def _give_up(name: str, reason: str, by_name: bool) -> None:
    if by_name:
        raise RuntimeError(
            f"The {name} back end was chosen by name but cannot run: {reason}. "
            "Choose 'reference', or choose none to let lpytorch pick."
        )
    if reason not in _warned:
        _warned.add(reason)
        message = f"lpytorch uses its slower reference path, since the {name} back end cannot run: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class Backend(NamedTuple):
    """A kernel back end, and how it was chosen. A backward pass keeps that of its forward pass."""

    name: str
    kernels: Kernels
    by_name: bool

    def attempt(self, fused: "Callable[[Backend], _Result]", reference: Callable[[], _Result]) -> _Result:
        try:
            return fused(self)
        except (CannotRun, Untraceable) as error:
            _give_up(self.name, str(error), self.by_name)
        return reference()


@functools.cache
def _load(name: str, by_name: bool, device: torch.device) -> Backend | str:
    """The back end, or why it does not work."""
    try:
        kernels: Kernels = importlib.import_module(_MODULES[name])
        kernels.start(device)
    except Exception as error:  # A broken compiler or driver can raise anything.
        return str(error) if isinstance(error, CannotRun) else f"{type(error).__name__}: {error}"
    return Backend(name, kernels, by_name)


def dispatch(
    tensors: Sequence[torch.Tensor],
    dtype: torch.dtype | None,
    fused: Callable[[Backend], _Result],
    reference: Callable[[], _Result],
) -> _Result:
    """Call `fused` with the back end for these tensors and this output dtype, or else `reference`."""
    chosen, first = _chosen(), tensors[0]
    device = first.device
    name = chosen or _BY_DEVICE.get("cpu" if first.is_cpu else device.type, "reference")
    if name == "reference":
        return reference()
    reason = abstraction(tensors)
    for tensor in tensors:
        if dtype is torch.float64 or tensor.dtype is torch.float64:
            reason = "kernels compute in float32, and this call needs float64"
    if reason is not None:
        if chosen is not None:
            _give_up(name, reason, True)
        return reference()
    if first.numel() == 0:
        return reference()
    loaded = _load(name, chosen is not None, device)
    if isinstance(loaded, str):
        _give_up(name, loaded, chosen is not None)
        return reference()
    return loaded.attempt(fused, reference)


def default_backend(device: torch.device) -> str:
    """Say which back end float32 tensors on this device get."""
    name = _chosen() or _BY_DEVICE.get(device.type, "reference")
    kernels = None if name == "reference" else _load(name, False, device)
    return f"reference ({name} cannot run: {kernels})" if isinstance(kernels, str) else name
