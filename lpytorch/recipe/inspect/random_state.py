"""Saving and restoring the global random generators that a step may draw from."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


def random_state() -> dict[str, Any]:
    """As plain values, by generator."""
    name, keys, *rest = np.random.get_state()
    state = {"torch": torch.get_rng_state().numpy().tobytes(), "python": random.getstate()}
    state["numpy"] = (name, np.asarray(keys).tolist(), *rest)
    for number in range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ():
        state[f"cuda:{number}"] = torch.cuda.get_rng_state(number).numpy().tobytes()
    return state


def used_since(before: dict[str, Any]) -> dict[str, Any]:
    """The part of an earlier state that has been drawn from."""
    now = random_state()
    return {name: state for name, state in before.items() if state != now[name]}


def set_random_state(state: dict[str, Any]) -> None:
    for name, value in state.items():
        if name == "python":
            random.setstate(value)
        elif name == "numpy":
            np.random.set_state(value)
        elif name == "torch":
            torch.set_rng_state(torch.frombuffer(bytearray(value), dtype=torch.uint8))
        else:
            torch.cuda.set_rng_state(torch.frombuffer(bytearray(value), dtype=torch.uint8), name)


@contextlib.contextmanager
def random_state_kept() -> Iterator[None]:
    state = random_state()
    try:
        yield
    finally:
        set_random_state(state)
