"""A run's output folder, and the lock that keeps other runs out of it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from hor_spark.io.storage import attempts, runs
from hor_spark.io.storage.locks import OutputLock, locked
from hor_spark.io.storage.paths import StoragePath, storage_path
from hor_spark.pipeline.config import Pipeline


class OpenRun(NamedTuple):
    lock: OutputLock  # on the whole output
    folder: StoragePath  # of this run, under `runs/`


class OutputFolder:
    """An output folder, which is created and locked only when the run first needs it.

    So a run on logs holds the lock from sessionizing on. A run on a table takes it after the fit,
    and leaves nothing behind if the fit fails.
    """

    def __init__(self, path: StoragePath, pipeline: Pipeline, cleanup: ExitStack) -> None:
        self.path, self.pipeline = path, pipeline
        self._cleanup = cleanup
        self._run: OpenRun | None = None

    def open_run(self) -> OpenRun:
        """Lock the output, create this run's folder and record the attempt, if not yet done."""
        if self._run is None:
            lock = self._cleanup.enter_context(locked(self.path, "run"))
            folder = self._cleanup.enter_context(runs.new_run(lock))
            date, names = self.pipeline.date, self.pipeline.configured_names()
            self._cleanup.enter_context(attempts.recorded(lock, folder, date, names))
            self._run = OpenRun(lock, folder)
        return self._run


@contextmanager
def open_output(pipeline: Pipeline) -> Iterator[OutputFolder | None]:
    """Yield the output folder, or None. On exit, remove an unfinished run and release the lock."""
    if pipeline.output is None:
        yield None
        return
    with ExitStack() as cleanup:
        yield OutputFolder(storage_path(pipeline.output), pipeline, cleanup)
