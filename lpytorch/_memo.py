"""The cache for functions that build formulas."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

_Function = TypeVar("_Function", bound=Callable[..., Any])


@functools.lru_cache(maxsize=16384)
def _remembered(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def memoize(function: _Function) -> _Function:
    """Cache by positional arguments. Kernels are found by a formula's identity, so equal requests must share one."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        # torch.compile warns about lru_cache, and keeps what it traced anyway.
        return function(*args) if torch.compiler.is_compiling() else _remembered(function, *args)

    return cast(_Function, call)
