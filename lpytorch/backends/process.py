"""Whether this process is a fork. Imported with the package, so that it sees forks made before any kernel runs."""

import os

_forks: list[None] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forks.append(None))


def is_forked() -> bool:
    return len(_forks) > 0
