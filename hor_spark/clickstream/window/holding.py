"""Tables that several steps read, held on the executors until the visits are stored."""

from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream.days.stores import Store

_BROADCAST_KEYS, _BROADCAST_VALUES = 1_000_000, 8_000_000


def broadcast_if_small(table: DataFrame, keys: int) -> DataFrame:
    """Return the table, marked for broadcast if it has few `keys`.

    Its size is known by now, and by its own estimate Spark would shuffle all visits for it.
    """
    allowed = not str(
        table.sparkSession.conf.get("spark.sql.autoBroadcastJoinThreshold")
    ).startswith("-")
    small = keys <= min(_BROADCAST_KEYS, _BROADCAST_VALUES / len(table.columns))
    return F.broadcast(table) if allowed and small else table


@dataclass(frozen=True)
class Holder:
    """Holds tables until `cleanup` closes."""

    store: Store
    cleanup: ExitStack

    def cached(self, frame: DataFrame) -> DataFrame:
        """Return the table, which Spark caches at its first use."""
        self.cleanup.callback(frame.unpersist)
        return frame.persist()

    def small(self, frame: DataFrame) -> tuple[DataFrame, int]:
        """Return the table, computed now and ready to be joined, and its number of rows."""
        rows = self.cached(frame).count()
        return broadcast_if_small(frame, rows), rows

    def large(self, frame: DataFrame) -> DataFrame:
        """Return the table, held in the way that suits the store."""
        return self.cleanup.enter_context(self.store.hold(frame))
