"""Editing one file. Importing this takes seconds, so it waits until there is a file to edit."""

import threading
from pathlib import Path

import pyvips
import torch

from lpytorch.cli.discovery import FileTask
from lpytorch.cli.edits import Edit
from lpytorch.cli.errors import FileProblem
from lpytorch.cli.files import open_file
from lpytorch.cli.files.base import check_size, describe
from lpytorch.cli.output import write_atomically
from lpytorch.cli.preview import sheet
from lpytorch.spaces.catalog import SpaceLike

_computing = threading.Lock()  # One picture's kernels already use every thread.


def edit_file(job: FileTask, edit: Edit, device: str, quality: int) -> list[str]:
    """Write the job's output, and give what could not be kept in it."""
    try:
        file = open_file(job.source)
        size = edit.size(file.height, file.width, sideways=file.orientation >= 5)
        check_size(*size, "its output would have")

        def edited(pixels: torch.Tensor, space: SpaceLike) -> torch.Tensor:
            with _computing:
                return edit.apply(pixels.to(device), size, space).cpu()

        coding, values = file.coding(edit.is_linear), file.read()
        stored, spare = values[: len(values) - file.spare], values[len(values) - file.spare :]
        result = coding.edited(stored, edited)
        data = file.encode(torch.cat([result, edited(spare, "data")]) if file.spare else result, quality)
        write_atomically(job.target, data, [job.source])
    except pyvips.Error as error:
        raise FileProblem(describe(error)) from None
    return file.lost


def write_preview(jobs: list[FileTask], path: Path) -> None:
    try:
        write_atomically(path, sheet(jobs), [job.source for job in jobs])
    except pyvips.Error as error:
        raise FileProblem(describe(error)) from None
