"""The contracts of a run's two parts: where its rows come from, and where its results go.

An `Origin` gives `Rows`: `rows/logs.py` sessionizes them, and `rows/table.py` has them already.
An `Output` gives a `Slot`: `outputs.py` has a folder and nowhere, and `publish.py` their slots.
"""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

from hor_spark.io.storage.places import Place
from hor_spark.io.tables.opening import Data
from hor_spark.pipeline.config import LogPipeline
from hor_spark.pipeline.gates import PassedGates
from hor_spark.pipeline.manifest import Provenance
from hor_spark.progress import Stopwatch
from hor_spark.results import Model

if TYPE_CHECKING:
    from hor_spark.backends.database import Database
    from hor_spark.clickstream.days.stores import Store
    from hor_spark.clickstream.stages import Sessionized


class Origin(Protocol):
    """Where a run's rows come from."""

    def check(self) -> None:
        """Raise the mistakes that show without Spark."""

    def session(self) -> AbstractContextManager[object]:
        """Return a block with the engine that the rows need."""

    def check_in_session(self) -> None:
        """Raise the mistakes that only Spark can show."""

    def rows(self, output: "Output") -> AbstractContextManager["Rows"]:
        """Return a block within which the rows can be read. `output` keeps any that are made."""


class Rows(Protocol):
    """The rows of one run."""

    @property
    def data(self) -> Data:
        """Return the table to fit."""

    @property
    def engine(self) -> str:
        """Return where to fit it, as the option `engine` has it."""

    def provenance(self, output: Place) -> Provenance:
        """Return what the manifest in `output` will say of these rows."""

    def write_further_tables(self, model: Model) -> None:
        """Write the tables that the pipeline asks for outside its output."""


class Output(Protocol):
    """Where a run's results go."""

    def day_store(self, database: "Database") -> "Store":
        """Return the store for the days that the first stage of sessionizing makes."""

    def keep_visits(self, made: "Sessionized", pipeline: LogPipeline) -> Place | None:
        """Write the visits, and return their folder. None says that they are not kept."""

    def reserve(self, rows: Rows) -> "Slot":
        """Return the place for a model of these rows. No other run writes there meanwhile."""


class Slot(Protocol):
    """The place for one run's model."""

    @property
    def replaces(self) -> Place | None:
        """Return the output whose current run this one would replace, if there is one."""

    def publish(self, model: Model, gates: PassedGates, watch: Stopwatch) -> None:
        """Write all that a run leaves once it has passed its gates."""
