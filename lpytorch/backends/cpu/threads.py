"""Running a loop on several threads.

It borrows torch's own OpenMP team. A second pool would compete with torch's threads while they spin.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import torch

from lpytorch.backends.process import forks
from lpytorch.backends.torch_state import extension_path

# Waking a thread costs about as much as this many arithmetic operations on pixels.
_WORK_PER_THREAD = 1_000_000
_as_function = functools.cache(lambda address: ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address))


def _torch_team() -> Callable[..., Any] | None:
    try:
        start = ctypes.CDLL(extension_path()).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


_start_team = _torch_team()


def threads() -> int:
    """The most that a job may use. A fork gets one: its copy of the OpenMP team would never answer."""
    return 1 if forks else torch.get_num_threads()


def thread_count(work: int, most: int) -> int:
    """How many threads this much work deserves."""
    # Without the team, threads are started for each call, which only pays for far more work.
    share = _WORK_PER_THREAD if _start_team else 50 * _WORK_PER_THREAD
    return max(1, min(most, work // share))


def run_loop(loop: int, job: int, count: int) -> None:
    """Call the function at address `loop` on each thread, without the GIL, and wait for all of them."""
    if count == 1:
        _as_function(loop)(job)
    elif _start_team:
        # OpenMP would end the threads that a smaller team leaves out. So all wake, and the spare ones return.
        _start_team(loop, job, torch.get_num_threads(), 0)
    else:
        helpers = [threading.Thread(target=_as_function(loop), args=(job,)) for _ in range(count - 1)]
        for helper in helpers:
            helper.start()
        try:
            _as_function(loop)(job)
        finally:
            for helper in helpers:
                helper.join()
