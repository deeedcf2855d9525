"""A cache for functions that build formulas."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

_Function = TypeVar("_Function", bound=Callable[..., Any])


def memoize(function: _Function) -> _Function:
    """Cache by positional arguments. Kernels are found by a formula's identity, so equal requests must share one."""
    cached = functools.lru_cache(maxsize=4096)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # torch.compile warns about lru_cache, and keeps what it traced anyway.
        return function(*args) if torch.compiler.is_compiling() else cached(*args)

    return cast(_Function, call)
