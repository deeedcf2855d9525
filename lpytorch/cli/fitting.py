"""Fitting a `LightModel` to a folder of frames."""

import io
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from lpytorch import functional as LF
from lpytorch.cli.discovery import identity
from lpytorch.cli.errors import FileProblem, cause_of
from lpytorch.cli.files import open_file
from lpytorch.cli.lights import Light, read_lights
from lpytorch.cli.output import write_atomically
from lpytorch.functional.balance.light_model import LightModel
from lpytorch.spaces.catalog import color_space
from lpytorch.spaces.rgb import working_space
from lpytorch.spaces.space import ColorSpace


def _paths(folder: Path, lights: Sequence[Light]) -> list[Path]:
    lines: dict[object, int] = {}
    for light in lights:
        if not (folder / light.file).is_file():
            raise ValueError(f"line {light.line} names {light.file}, which is not in {folder}")
        if (first := lines.setdefault(identity(folder / light.file), light.line)) != light.line:
            raise ValueError(f"lines {first} and {light.line} both name {light.file}. Keep one")
    return [folder / light.file for light in lights]


def _frame(path: Path, is_linear: bool) -> tuple[torch.Tensor, ColorSpace]:
    """In linear light, with the space of that."""
    try:
        file = open_file(path)
        coding, values = file.coding(is_linear), file.read()
        linear = working_space(color_space(coding.space))
        return LF.convert(coding.decode(values[: len(values) - file.spare]), coding.space, linear), linear
    except Exception as error:
        raise FileProblem(f"{path}: {cause_of(error)}") from None


def _frames(paths: Sequence[Path], space: ColorSpace, is_linear: bool) -> Iterator[torch.Tensor]:
    for path in paths:
        yield LF.convert(*_frame(path, is_linear), space)


def fit(folder: Path, table: Path, output: Path, is_linear: bool, overwrite: bool) -> int:
    """Give the exit status. One bad frame stops it, since a model from fewer would be silently worse."""
    try:
        if output.exists() and not overwrite:
            raise FileProblem(f"{output}: it exists. Pass --overwrite to replace it")
        try:
            lights = read_lights(table)
            paths = _paths(folder, lights)
        except (OSError, ValueError) as error:
            raise FileProblem(f"{table}: {getattr(error, 'strerror', None) or error}") from None
        if identity(output) in map(identity, [table, *paths]):
            raise FileProblem(f"{output}: it is an input. Choose another name with -o")
        first, space = _frame(paths[0], is_linear)
        if not is_linear and (file := open_file(paths[0])).dtype == torch.uint16 and file.profile is None:
            print("lpytorch: the frames are read as sRGB. If they are raw, pass --linear.", file=sys.stderr)
        frames = itertools.chain([first], _frames(paths[1:], space, is_linear))
        model = LightModel.fit(frames, [light.color for light in lights], space=space)
        torch.save(model.state_dict(), buffer := io.BytesIO())
        write_atomically(output, buffer.getvalue(), [table])
    except (FileProblem, OSError) as problem:
        print(f"lpytorch: {problem}", file=sys.stderr)
        return 1
    print(f"Fitted to {len(paths)} frames. Use it with: lpytorch balance --method {output}{' --linear' * is_linear}")
    return 0
