"""Getting the machine code of the loops in loops.py."""

import functools
import importlib.util
import os
from pathlib import Path

from lpytorch.backends.choice import CannotRun
from lpytorch.backends.cpu.native import address_of


@functools.cache
def loop_address(name: str) -> int:
    """Importing Numba takes most of a second, so it is done only when the cache lacks the loop."""
    numba = importlib.util.find_spec("numba")
    if numba is None or numba.origin is None:
        raise CannotRun("Numba is not installed; run `pip install numba`")

    def build() -> tuple[str, str]:
        try:
            from lpytorch.backends.cpu.loops import compile_loop

            return compile_loop(name)
        except Exception as error:  # A Numba that does not fit its NumPy or LLVM can raise anything.
            raise CannotRun(f"Numba failed ({type(error).__name__}: {error})") from error

    sources = [Path(__file__).with_name(file).read_bytes() for file in ("loops.py", "jobs.py")]
    return address_of((name, sources, numba.origin, os.stat(numba.origin).st_mtime), build)
