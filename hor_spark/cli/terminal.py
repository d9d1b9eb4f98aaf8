"""The command line's two streams: results on stdout, progress and logs on stderr."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, Task, TextColumn, TimeElapsedColumn
from rich.text import Text

from hor_spark.progress import log
from hor_spark.report.text import as_plain_text

_LONG_SECONDS = 1.0  # a bar that shows for less would only flicker


def show(parts: list[RenderableType]) -> None:
    """Print the parts: with styles on a terminal, and otherwise as plain text."""
    if sys.stdout.isatty():
        Console().print(Group(*parts))
    else:
        print(as_plain_text(parts))


class _StatusLine(logging.Handler):
    """Shows the running step on a terminal, as one line that updates. A long one gets a bar."""

    def __init__(self) -> None:
        super().__init__()
        self._progress = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            _BarIfLong(),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._running: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "step"):
            style = "yellow" if record.levelno >= logging.WARNING else "dim"
            self._progress.console.print(Text(record.getMessage(), style))
            return
        if hasattr(record, "seconds"):
            self._running.pop()
        else:
            self._running.append(record)
        for task in self._progress.task_ids:
            self._progress.remove_task(task)
        if not self._running:
            self._progress.stop()
            return
        name, done = (getattr(self._running[-1], key) for key in ("step", "done"))
        self._progress.add_task(name, total=None if done is None else 1, completed=done or 0)
        self._progress.start()

    def close(self) -> None:
        self._progress.stop()
        super().close()


class _BarIfLong(BarColumn):
    """Shows how far a job is, or that it still runs, once a step has lasted a while."""

    def render(self, task: Task) -> RenderableType:  # type: ignore[override]
        is_long = task.total is not None or (task.elapsed or 0) >= _LONG_SECONDS
        return super().render(task) if is_long else ""


class _PlainLines(logging.StreamHandler):
    """Writes one line as each step starts, for a pipe or a scheduler's log."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._last_step: str | None = None

    def emit(self, record: logging.LogRecord) -> None:
        step = getattr(record, "step", None)
        if step and (hasattr(record, "seconds") or step == self._last_step):
            return
        self._last_step = step
        super().emit(record)


@contextmanager
def logging_to_stderr(quiet: bool) -> Iterator[None]:
    """Send the library's log to stderr within this block. `quiet` keeps only warnings."""
    handler = _StatusLine() if sys.stderr.isatty() else _PlainLines()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.close()


@contextmanager
def without_warnings() -> Iterator[None]:
    """Log progress, but no warnings, within this block."""

    def is_progress(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING

    log.addFilter(is_progress)
    try:
        yield
    finally:
        log.removeFilter(is_progress)
