"""What torch is doing with a call. Every private name of torch that we use is here.

If a release of torch drops one, no kernel runs, and the reference does the work.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.compiler import is_compiling, is_dynamo_compiling
from torch.nn.modules import module as modules

CPU = torch.device("cpu")
_PLAIN = (torch.Tensor, torch.nn.Parameter)
OVERRIDABLE = ("forward", "check_inputs", "make_params", "transform")  # The public methods of a transform.
UNKNOWN_TORCH = "this release of torch lacks a function that tells which tensors are safe to read"


def needs_gradient(tensors: Sequence[torch.Tensor]) -> bool:
    for tensor in tensors:
        if tensor.requires_grad:
            return torch.is_grad_enabled()
    return False


def why_unreadable(tensors: Sequence[torch.Tensor]) -> str | None:
    """Why these tensors' values cannot simply be read, if they cannot."""
    if is_compiling():
        return "the call is being compiled or exported"
    try:
        state = torch._C
        if state._is_tracing():
            return "the call is being traced"
        if state._are_functorch_transforms_active() or forward_ad._current_level >= 0:
            return "the call is under torch.func or forward-mode differentiation"
        if state._len_torch_dispatch_stack() and any(
            map(state._get_dispatch_mode, state._TorchDispatchModeKey.__members__.values())
        ):
            return "the call is being traced"
        for tensor in tensors:
            if type(tensor) not in _PLAIN or tensor.is_meta or not state._has_storage(tensor):
                return f"a {type(tensor).__name__} without plain memory was passed"
    except AttributeError:
        return UNKNOWN_TORCH
    return None


def unobserved() -> contextlib.AbstractContextManager[Any]:
    """For work that only a first call does. Selective checkpointing counts operators, and expects them to repeat."""
    if not is_watched():
        return contextlib.nullcontext()
    from torch.utils import _python_dispatch

    return getattr(_python_dispatch, "_disable_current_modes", contextlib.nullcontext)()


def extension_path() -> str | None:
    """The library through which torch's OpenMP runtime can be found."""
    return getattr(torch._C, "__file__", None)


def empty_batch(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """In a DataLoader's worker it lies in shared memory, as `default_collate`'s does, so sending it copies nothing."""
    share, size = getattr(torch.UntypedStorage, "_new_shared", None), math.prod(shape) * dtype.itemsize
    if share and size and device.type == "cpu" and torch.utils.data.get_worker_info() is not None:
        return torch.empty(0, dtype=dtype, device=device).set_(share(size)).resize_(*shape)
    return torch.empty(*shape, dtype=dtype, device=device)


def is_plain(module: Any) -> bool:
    """Whether calling a module does just what its class says: no hook runs, and no method was replaced on it."""
    try:
        return not (
            module._forward_hooks
            or module._forward_pre_hooks
            or module._backward_hooks
            or module._backward_pre_hooks
            or modules._global_forward_hooks
            or modules._global_forward_pre_hooks
        ) and (is_dynamo_compiling() or module.__dict__.keys().isdisjoint(OVERRIDABLE))
    except AttributeError:
        return False


def is_watched() -> bool:
    """Whether a compiler, a tracer or a mode would notice if a draw took a short cut."""
    if is_dynamo_compiling():
        return True
    state = torch._C
    try:
        modes = state._len_torch_dispatch_stack() or state._len_torch_function_stack()
        return bool(modes or state._is_tracing() or state._are_functorch_transforms_active())
    except AttributeError:
        return True
