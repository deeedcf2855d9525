"""Whether this process is a fork. Imported with the package, so that it sees forks made before any kernel runs."""

import os

forks: list[None] = []  # Empty unless this process is a fork.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: forks.append(None))
