"""Writing an output whole or not at all."""

import hashlib
import os
from pathlib import Path


def write_atomically(path: Path, data: bytes) -> None:
    """The partial file's name follows from the output's, so a run that resumes clears away what a killed one left."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".lpytorch-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.part")
    partial.unlink(missing_ok=True)
    try:
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
