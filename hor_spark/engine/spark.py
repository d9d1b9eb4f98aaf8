"""The Spark engine: blocks are persisted rows of bytes, and `groupBy` merges partial sums."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark.engine import parquet, tasks
from hor_spark.engine.base import Block, Exchange, Inline, Job, M, Shared, Stager, merge_all
from hor_spark.frames import arrow_schema, is_connect, named, setting
from hor_spark.stats.cells import Array

_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BLOCKS_PER_BATCH = "4"  # Spark's default of 10,000 would put a whole partition in one batch
_BLOCKS_PER_TASK = 400


def _collect_parcels(frame: DataFrame) -> list[tuple[str, Any]]:
    return list(tasks.unwrap(frame.toArrow().to_batches()))


class SparkBlocks:
    def __init__(self, staged: DataFrame) -> None:
        self._spark = staged.sparkSession
        self._frame = staged.where(F.col("name").isNull())
        self._persisted = [staged]
        self._broadcasts: list[Any] = []

    def consolidate(self, blocks: int) -> None:
        """A pass over a block is so quick that starting tasks would otherwise dominate it."""
        if not is_connect(self._spark):
            cores = self._spark.sparkContext.defaultParallelism
            self._frame = self._frame.coalesce(cores * (1 + blocks // (cores * _BLOCKS_PER_TASK)))

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        with setting(self._spark, _BATCH_ROWS, _BLOCKS_PER_BATCH):
            changed = self._frame.mapInArrow(partial(tasks.rewrite, change), tasks.PARCELS)
            self._frame = changed.persist(StorageLevel.MEMORY_AND_DISK)
        self._persisted.append(self._frame)

    def total(self, job: Job) -> Array:
        partials = self._frame.mapInArrow(partial(tasks.add_up, job), tasks.SUMS)
        sums = [F.sum(f"s{i}") for i in range(tasks.SUM_WIDTH)]
        with self._pass():
            merged = partials.groupBy("place").agg(*sums).toArrow()
        size = int(np.prod(job.shape))
        out = np.zeros((size // tasks.SUM_WIDTH + 1, tasks.SUM_WIDTH), dtype=np.int64)
        place, *columns = (column.to_numpy() for column in merged.columns)
        out[place] = np.column_stack(columns)
        return out.reshape(-1)[:size].reshape(job.shape)

    def exchange(self, job: Exchange) -> Any:
        parcels = self._frame.mapInArrow(partial(tasks.scatter, job), tasks.PARCELS)
        grouped = parcels.repartition("name").sortWithinPartitions("name")
        with self._pass():
            found = _collect_parcels(grouped.mapInArrow(partial(tasks.reduce, job), tasks.PARCELS))
        return merge_all(summary for _, summary in found)

    def gather(self, pick: Callable[[Block], Block]) -> list[Block]:
        picked = self._frame.mapInArrow(partial(tasks.rewrite, pick), tasks.PARCELS)
        with self._pass():
            return [block for _, block in _collect_parcels(picked)]

    def share(self, value: Any) -> Shared:
        if is_connect(self._spark):
            return Inline(value)
        self._broadcasts.append(self._spark.sparkContext.broadcast(value))
        return self._broadcasts[-1]

    def release(self) -> None:
        while self._persisted:
            self._persisted.pop().unpersist()
        while self._broadcasts:
            self._broadcasts.pop().destroy()

    @contextmanager
    def _pass(self) -> Iterator[None]:
        """A pass fills the latest blocks' cache, after which their earlier forms can go."""
        with setting(self._spark, _BATCH_ROWS, _BLOCKS_PER_BATCH):
            yield
        while len(self._persisted) > 1:
            self._persisted.pop(0).unpersist()


class SparkSource:
    def __init__(self, frame: DataFrame) -> None:
        self._frame = frame

    @property
    def schema(self) -> pa.Schema:
        return arrow_schema(self._frame)

    def summarize(self, columns: Sequence[str], summary: Callable[[pa.Table], M]) -> M | None:
        frame, chunks = self._read(columns)
        summaries = frame.mapInArrow(partial(tasks.summarize, chunks, summary), tasks.PARCELS)
        return merge_all(part for _, part in _collect_parcels(summaries))

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[SparkBlocks, dict[str, Any]]:
        frame, chunks = self._read(columns)
        staged = frame.mapInArrow(partial(tasks.stage, chunks, stager), tasks.PARCELS)
        blocks = SparkBlocks(staged.persist(StorageLevel.MEMORY_AND_DISK))
        summaries = staged.where(F.col("name").isNotNull()).repartition("name")
        try:
            merged = _collect_parcels(summaries.mapInArrow(tasks.merge_summaries, tasks.PARCELS))
        except BaseException:
            blocks.release()
            raise
        by_name = dict(merged)
        blocks.consolidate(by_name.pop(tasks.BLOCKS).total)
        return blocks, by_name

    def _read(self, columns: Sequence[str]) -> tuple[DataFrame, tasks.Chunks]:
        """A frame to map over, and the function that turns its batches into chunks of rows."""
        # `mapInArrow` cannot resolve names with dots, so columns travel under their positions.
        selected = self._frame.select([named(c).alias(f"c{i}") for i, c in enumerate(columns)])
        return selected, partial(tasks.renamed_chunks, list(columns))


class ParquetSource(SparkSource):
    """Parquet files that every executor can open. The frame only tells their schema."""

    def __init__(self, frame: DataFrame, files: Sequence[Path]) -> None:
        super().__init__(frame)
        self._tasks = parquet.plan(files, frame.sparkSession.sparkContext.defaultParallelism)

    def _read(self, columns: Sequence[str]) -> tuple[DataFrame, tasks.Chunks]:
        count = len(self._tasks)
        numbers = self._frame.sparkSession.range(count, numPartitions=count)
        return numbers, partial(parquet.read_chunks, self._tasks, list(columns))
