"""Whether this process is a fork. Imported with the package, so that it sees forks made before any kernel runs."""

import os

_FIRST_PROCESS = os.getpid()


def is_forked() -> bool:
    return os.getpid() != _FIRST_PROCESS
