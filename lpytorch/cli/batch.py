"""Running an edit over many files."""

import contextlib
import datetime
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lpytorch.cli.discovery import Discovery, FileTask, identity
from lpytorch.cli.errors import FORMATS, FileProblem, cause_of

# Files in flight: one being read, one computed and one written, or more where there are cores for their codecs.
_WORKERS = min(max(3, (os.cpu_count() or 1) // 2), 8)


def _rank_and_ranks() -> tuple[int, int]:
    """Variables that do not name a share, as when only one of the two is left over from another job, are ignored."""
    try:
        rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    except (KeyError, ValueError):
        return 0, 1
    return (rank, ranks) if 0 <= rank < ranks else (0, 1)


@contextlib.contextmanager
def _share() -> Iterator[tuple[int, int]]:
    """This process's rank and the number of ranks. `torchrun` kills all ranks when one fails, so they end together."""
    rank, ranks = _rank_and_ranks()
    together = ranks > 1 and "TORCHELASTIC_RUN_ID" in os.environ
    if together:
        import torch.distributed

        torch.distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    yield rank, ranks
    if together:
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


@dataclass
class Batch:
    """It imports torch and libvips only once there is a file to edit. `make_edit` may do the same."""

    make_edit: Callable[[], Any]
    output: Path
    device: str
    overwrite: bool
    quality: int
    failures: int = 0

    def _fail(self, path: Path, cause: object, say: Callable[..., None] = print) -> None:
        self.failures += 1
        say(f"lpytorch: {path}: {cause}", file=sys.stderr)

    def _process_all(self, jobs: Sequence[FileTask], quiet: bool) -> set[FileTask]:
        """Return the jobs that failed."""
        from tqdm import tqdm

        from lpytorch.cli.worker import edit_file

        failed: set[FileTask] = set()
        edit = self.make_edit()
        running: deque[tuple[FileTask, Future[list[str]]]] = deque()
        pool = ThreadPoolExecutor(_WORKERS)
        with tqdm(total=len(jobs), unit="file", disable=quiet or None) as progress:

            def finish_oldest() -> None:
                job, future = running.popleft()
                if error := future.exception():
                    failed.add(job)
                    self._fail(job.source, cause_of(error), tqdm.write)
                elif lost := future.result():
                    tqdm.write(f"lpytorch: {job.source}: written without {'; '.join(lost)}", sys.stderr)
                progress.update()

            try:
                for job in jobs:
                    running.append((job, pool.submit(edit_file, job, edit, self.device, self.quality)))
                    if len(running) > 4 * _WORKERS:
                        finish_oldest()
                while running:
                    finish_oldest()
            finally:
                pool.shutdown(cancel_futures=True)
        return failed

    def _preview(self, jobs: Sequence[FileTask], path: Path, found: Discovery) -> None:
        from lpytorch.cli.worker import write_preview

        try:
            if identity(path) in found.inputs or any(job.target == path for job in found.jobs):
                raise FileProblem("a picture has the preview's name. Rename it, or leave out --preview")
            write_preview(list(jobs), path)
            print(f"preview: {path}")
        except (FileProblem, OSError, MemoryError) as error:
            self._fail(path, cause_of(error))

    def run(self, inputs: Sequence[Path], preview: bool) -> int:
        with _share() as (rank, ranks):
            found = Discovery()
            found.find(inputs, self.output)
            for path, problem in found.problems[rank::ranks]:
                self._fail(path, problem)
            if found.ignored and rank == 0:
                kinds = ", ".join(f"{count} {suffix}" for suffix, count in found.ignored.most_common())
                print(f"lpytorch: passed over files that are not {FORMATS}: {kinds}", file=sys.stderr)

            mine = found.jobs[rank::ranks]
            if ranks > 1 and "TORCHELASTIC_RUN_ID" not in os.environ:
                print(
                    f"lpytorch: RANK={rank} and WORLD_SIZE={ranks} are set, so this process takes only its share, "
                    f"{len(mine)} of {len(found.jobs)} files. Unset them to take all.",
                    file=sys.stderr,
                )
            todo = [job for job in mine if self.overwrite or not os.path.isfile(job.target)]
            failed = self._process_all(todo, quiet=rank > 0) if todo else set()
            if preview and len(failed) < len(mine):
                name = f"lpytorch-preview-{rank}.png" if rank else "lpytorch-preview.png"
                self._preview([job for job in mine if job not in failed], self.output / name, found)

            skipped = len(mine) - len(todo)
            hint = " (they exist; --overwrite replaces them)" if skipped else ""
            prefix = f"rank {rank}: " if ranks > 1 else ""
            print(
                f"{prefix}{len(todo) - len(failed)} written, {skipped} skipped{hint}, {self.failures} failed",
                flush=True,
            )
        return 1 if self.failures else 0
