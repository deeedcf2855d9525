"""Writing an output whole or not at all."""

import contextlib
import functools
import hashlib
import operator
import os
from collections.abc import Sequence
from pathlib import Path


def write_atomically(path: Path, data: bytes, sources: Sequence[Path]) -> None:
    """The output gets only the permissions that all its `sources` have, so a private picture stays private.

    The partial file's name follows from the output's, so a run that resumes clears away what a killed one left.
    """
    mode = functools.reduce(operator.and_, [source.stat().st_mode for source in sources], 0o777)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".lpytorch-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.part")
    partial.unlink(missing_ok=True)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(PermissionError):  # Some file systems have no modes.
            partial.chmod(mode)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
