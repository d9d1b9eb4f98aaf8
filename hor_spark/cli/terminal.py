"""The command line's two streams: results on stdout, progress and logs on stderr."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.progress import Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from hor_spark.progress import log
from hor_spark.report.text import as_plain_text


def show(parts: list[RenderableType]) -> None:
    """Print the parts: with styles on a terminal, and otherwise as plain text."""
    if sys.stdout.isatty():
        Console().print(Group(*parts))
    else:
        print(as_plain_text(parts))


class _LiveSteps(logging.Handler):
    """Shows each running step on a terminal as a spinner with a clock."""

    def __init__(self) -> None:
        super().__init__()
        columns = (
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
        )
        self.progress = Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._tasks: list[TaskID] = []

    def emit(self, record: logging.LogRecord) -> None:
        name, ended = getattr(record, "step", None), hasattr(record, "seconds")
        if name and not ended:
            self._tasks.append(self.progress.add_task(name, total=None))
            self.progress.start()
            return
        if ended:
            self.progress.remove_task(self._tasks.pop())
            if not self._tasks:
                self.progress.stop()
        style = "dim" if ended else "yellow"
        self.progress.console.print(record.getMessage(), style=style, markup=False, highlight=False)

    def close(self) -> None:
        self.progress.stop()
        super().close()


@contextmanager
def logging_to_stderr(quiet: bool) -> Iterator[None]:
    """Send the library's log to stderr within this block. `quiet` keeps only warnings."""
    handler = _LiveSteps() if sys.stderr.isatty() else logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.close()
