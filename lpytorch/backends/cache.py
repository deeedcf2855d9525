"""The per-user folder of compiled code. Any trouble with it costs a compilation and nothing else."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("LPYTORCH_CACHE_DIR") or platformdirs.user_cache_dir("lpytorch"))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _private_folder() -> Path:
    """What is in the folder gets executed, so it must be one that no other user can write to."""
    folder = cache_folder()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"other users can write to {folder}")
    return folder


def cached(name: str, build: Callable[[], bytes]) -> bytes:
    """The bytes stored under `name`, built and stored if they are missing or fail their checksum."""
    with contextlib.suppress(OSError):
        stored = (_private_folder() / name).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    content = build()
    with contextlib.suppress(OSError):
        folder = _private_folder()
        handle, temporary = tempfile.mkstemp(dir=folder, suffix=".part")
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(temporary, folder / name)
        finally:
            Path(temporary).unlink(missing_ok=True)
    return content
