"""Keeping a GeoTIFF in its place on the ground when it is resized."""

from typing import Any

import numpy as np

from lpytorch.sources.directories import Entry

_SCALE, _TIE_POINTS, _MATRIX, _KEYS, _CAMERA_MODEL = 33550, 33922, 34264, 34735, 50844
_DOUBLE, _RASTER_TYPE, _PIXEL_IS_POINT = 12, 1025, 2


def rescale(entries: dict[int, Entry], order: str, across: float, down: float) -> list[str]:
    """Change the entries for a picture with this many times the columns and rows. Gives what had to be dropped."""
    keys: Any = (
        np.frombuffer(entries[_KEYS].content, f"{order}u2") if _KEYS in entries and entries[_KEYS].kind == 3 else []
    )
    at_centres = any(keys[i] == _RASTER_TYPE and keys[i + 3] == _PIXEL_IS_POINT for i in range(4, len(keys) - 3, 4))
    # An old position is new * step + shift.
    step = np.array([1 / across, 1 / down])
    shift, lost = (step - 1) / 2 * at_centres, []
    for tag, multiple in ((_SCALE, 3), (_TIE_POINTS, 6), (_MATRIX, 16)):
        if tag in entries and (entries[tag].kind != _DOUBLE or entries[tag].number % multiple):
            del entries[tag]
            lost.append(f"its malformed GeoTIFF tag {tag}")
        elif tag in entries:
            values = (
                np.frombuffer(entries[tag].content, f"{order}f8").reshape(-1, 4 if tag == _MATRIX else multiple).copy()
            )
            if tag == _MATRIX:
                values[:, 3] += values[:, :2] @ shift
            values[:, :2] = (values[:, :2] - shift) / step if tag == _TIE_POINTS else values[:, :2] * step
            entries[tag] = entries[tag]._replace(content=values.tobytes())
    return [*lost, "its RPC camera model, which is for the old size"] if entries.pop(_CAMERA_MODEL, None) else lost
