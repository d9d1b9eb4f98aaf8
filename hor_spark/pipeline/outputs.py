"""Where a run's results go: into an output folder, or nowhere.

Only a run on logs keeps days and visits, so their code is imported where those are asked for.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from hor_spark.io.storage import attempts, runs
from hor_spark.io.storage.claims import Claim, claimed
from hor_spark.io.storage.places import Place, place_of
from hor_spark.pipeline.config import LogPipeline, Pipeline
from hor_spark.pipeline.publish import NoSlot, RunSlot
from hor_spark.pipeline.seams import Output, Rows, Slot

if TYPE_CHECKING:
    from hor_spark.backends.database import Database
    from hor_spark.clickstream.days.stores import Store
    from hor_spark.clickstream.stages import Sessionized


@contextmanager
def open_output(pipeline: Pipeline) -> Iterator[Output]:
    """Yield the pipeline's output. The block's end removes an unfinished run, and the lock."""
    if pipeline.output is None:
        yield Nowhere()
        return
    with ExitStack() as cleanup:
        yield Folder(place_of(pipeline.output), pipeline, cleanup)


class Nowhere:
    """No output: days and visits stay with the engine, and the model is only returned."""

    def day_store(self, database: "Database") -> "Store":
        from hor_spark.clickstream.days.stores import InEngine

        return InEngine(database)

    def keep_visits(self, made: "Sessionized", pipeline: LogPipeline) -> None:
        return None

    def reserve(self, rows: Rows) -> Slot:
        return NoSlot(rows)


class Folder:
    """An output folder, which is created and locked only when the run first has to write.

    So a run on logs holds the lock from its sessionizing on. A run on a table takes it after its
    fit, and leaves nothing behind if that fails.
    """

    def __init__(self, place: Place, pipeline: Pipeline, cleanup: ExitStack) -> None:
        self._place, self._pipeline, self._cleanup = place, pipeline, cleanup

    @cached_property
    def _claimed(self) -> tuple[Claim, Place]:
        """Return the lock on the output, and this run's own folder in it."""
        claim = self._cleanup.enter_context(claimed(self._place, "run"))
        run = self._cleanup.enter_context(runs.new_run(claim))
        date, names = self._pipeline.date, self._pipeline.stated_names()
        self._cleanup.enter_context(attempts.recorded(claim, run, date, names))
        return claim, run

    def day_store(self, database: "Database") -> "Store":
        from hor_spark.clickstream.days.stores import InFolder

        claim, _ = self._claimed
        return InFolder(database, claim)

    def keep_visits(self, made: "Sessionized", pipeline: LogPipeline) -> Place:
        from hor_spark.pipeline.visit_files import FUNNEL_FILE, funnel_json, write_visits

        _, run = self._claimed
        folder = run / "visits"
        write_visits(made, folder, pipeline)
        (folder / FUNNEL_FILE).replace(funnel_json(made.funnel))
        return folder

    def reserve(self, rows: Rows) -> Slot:
        # Before any wait for the lock, during which a table's files may change. Dated rows, whose
        # provenance depends on the output's current run, hold the lock already.
        provenance = rows.provenance(self._place)
        claim, run = self._claimed
        return RunSlot(claim, run, rows, provenance, self._pipeline.publish.keep)
