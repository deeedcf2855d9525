"""Warning once, at the caller's line."""

import os
import sys
import warnings
from collections.abc import Hashable

# Frames in these packages only pass a call on.
_BETWEEN = [folder + os.sep for folder in (f"{os.sep}torch", f"{os.sep}torchvision", os.path.dirname(__file__))]


class InputWarning(UserWarning):
    """The call works, but its input is probably not what the options say."""


class _Given:
    filters: object = None
    keys: set[Hashable] = set()  # noqa: RUF012


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and any(part in frame.f_code.co_filename for part in _BETWEEN):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_once(key: Hashable, message: str, category: type[Warning] = InputWarning) -> None:
    """Once for each key. `warnings.catch_warnings` starts afresh, as it does for Python's own "once"."""
    if _Given.filters is not warnings.filters:
        _Given.filters, _Given.keys = warnings.filters, set()
    if key not in _Given.keys:
        warn(message, category)
        _Given.keys.add(key)
