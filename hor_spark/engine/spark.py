"""The Spark engine: blocks are persisted rows of bytes, and `groupBy` merges partial sums."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, FloatType, FractionalType

from hor_spark.engine import parquet, tasks
from hor_spark.engine.base import (
    Exchange,
    Inline,
    Job,
    M,
    Regrouping,
    Shared,
    Stager,
    Summaries,
    T,
    apply_changes,
    merge_all,
)
from hor_spark.engine.block import Block
from hor_spark.engine.profile import Profile, Profiler
from hor_spark.engine.staging import pack
from hor_spark.engine.tasks import Spool
from hor_spark.host.scratch import scratch_folder
from hor_spark.model.bins import Feature
from hor_spark.spark.frames import arrow_schema, cores, is_connect, is_one_process, named, to_arrow
from hor_spark.spark.holding import let_go, persisted
from hor_spark.spark.settings import setting
from hor_spark.stats.cells import Array

_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BLOCKS_PER_BATCH = "4"  # Spark's default of 10,000 would put a whole partition in one batch
_BLOCKS_PER_TASK = 400  # about the most blocks that a task gets after coalescing
# Under any other byte limit, Spark measures its Arrow batch after each row. The limit on the number
# of rows still applies.
_NO_BYTE_LIMIT = "spark.sql.execution.arrow.maxBytesPerBatch", str(2**31 - 1)


def _collect_parcels(frame: DataFrame) -> list[tuple[str, Any]]:
    return list(tasks.unwrap(to_arrow(frame).to_batches()))


def _in_whole_batches(rows: DataFrame) -> AbstractContextManager[None]:
    """Return a context in which Spark's Arrow batches have their usual number of rows.

    A pass on another thread would otherwise limit them to `_BLOCKS_PER_BATCH` rows.
    """
    return setting(rows.sparkSession, _BATCH_ROWS, None)


class SparkBlocks:
    """The Spark `Blocks`: a persisted DataFrame with one pickled block in each row."""

    def __init__(self, frame: DataFrame, persisted: Sequence[DataFrame] = ()) -> None:
        self._spark = frame.sparkSession
        self._frame = frame
        self._persisted = list(persisted)
        self._broadcasts: list[Any] = []
        self._scratch: Path | None = None
        self._cleanup = ExitStack()
        self._spooled: list[Spool] = []  # the last one holds the latest version of the blocks

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        self.rewrite(partial(apply_changes, [partial(pack, features), *then]))

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        self._replace(partial(tasks.rewrite, change))

    def _replace(self, task: tasks.Task) -> None:
        self._spooled.append(self._new_spool())
        with setting(self._spark, _BATCH_ROWS, _BLOCKS_PER_BATCH):
            changed = self._frame.mapInArrow(self._spooled[-1].around(task), tasks.PARCELS)
            self._frame = persisted(changed)
        self._persisted.append(self._frame)

    def _new_spool(self) -> Spool:
        """Return a new folder for parcels if all tasks run on this machine, and else no folder."""
        if not is_one_process(self._spark):
            return Spool(None)
        self._scratch = self._scratch or self._cleanup.enter_context(scratch_folder())
        return Spool(self._scratch / secrets.token_hex(4))

    def regroup(self, job: Regrouping) -> None:
        self._spooled += [self._new_spool(), self._new_spool()]
        self._frame = self._shuffled(job, *self._spooled[-2:])
        self._persisted.append(self._frame)

    def derive(self, job: Regrouping) -> "SparkBlocks":
        spool = self._new_spool()
        frame = self._shuffled(job, spool, spool)
        derived = SparkBlocks(frame, [frame])
        derived._cleanup.callback(spool.remove)
        return derived

    def _shuffled(self, job: Regrouping, for_parcels: Spool, for_results: Spool) -> DataFrame:
        send = for_parcels.around(partial(tasks.send, job))
        receive = for_results.around(partial(tasks.receive, job))
        with setting(self._spark, _BATCH_ROWS, _BLOCKS_PER_BATCH):
            parcels = self._frame.mapInArrow(send, tasks.PARCELS)
            # A task for each core, or for 64 ranges: with more, starting them would dominate.
            number = F.substring("name", 1, tasks.RANGE_DIGITS).cast("int")
            ranges = parcels.repartition(max(cores(self._spark), job.ranges // 64), number)
            return persisted(ranges.sortWithinPartitions("name").mapInArrow(receive, tasks.PARCELS))

    def total(self, job: Job) -> Array:
        partials = self._frame.mapInArrow(partial(tasks.add_up, job), tasks.SUMS)
        sums = [F.sum(f"s{i}") for i in range(tasks.SUM_WIDTH)]
        # The sums' size is known, so adaptive planning would only add a job.
        with self._pass(), setting(self._spark, "spark.sql.adaptive.enabled", "false"):
            placed = partials.repartition(cores(self._spark), "place")
            merged = to_arrow(placed.groupBy("place").agg(*sums))
        size = int(np.prod(job.shape))
        out = np.zeros((size // tasks.SUM_WIDTH + 1, tasks.SUM_WIDTH), dtype=np.int64)
        place, *columns = (column.to_numpy() for column in merged.columns)
        out[place] = np.column_stack(columns)
        return out.reshape(-1)[:size].reshape(job.shape)

    def exchange(self, job: Exchange) -> Any:
        spool = self._new_spool()
        parcels = self._frame.mapInArrow(spool.around(partial(tasks.scatter, job)), tasks.PARCELS)
        # Adaptive planning would give a shuffle of mere file names to a single task.
        tasks_and_key = (cores(self._spark), "name") if spool.folder else ("name",)
        grouped = parcels.repartition(*tasks_and_key)
        reduced = grouped.sortWithinPartitions("name").mapInArrow(
            partial(tasks.reduce, job), tasks.PARCELS
        )
        with self._pass():
            summaries = _collect_parcels(reduced)
        spool.remove()
        return merge_all(summary for _, summary in summaries)

    def gather(self, pick: Callable[[Block], T]) -> list[T]:
        picked = self._frame.mapInArrow(partial(tasks.rewrite, pick), tasks.PARCELS)
        with self._pass():
            return [part for _, part in _collect_parcels(picked)]

    def share(self, value: Any) -> Shared:
        if is_connect(self._spark):
            return Inline(value)
        self._broadcasts.append(self._spark.sparkContext.broadcast(value))
        return self._broadcasts[-1]

    def release(self) -> None:
        while self._persisted:
            let_go(self._persisted.pop())
        while self._broadcasts:
            self._broadcasts.pop().destroy()
        self._cleanup.close()

    @contextmanager
    def _pass(self) -> Iterator[None]:
        """Wrap a pass. It caches the latest version of the blocks, so older ones are then freed."""
        with setting(self._spark, _BATCH_ROWS, _BLOCKS_PER_BATCH):
            yield
        while len(self._persisted) > 1:
            let_go(self._persisted.pop(0), blocking=bool(self._scratch))
        while len(self._spooled) > 1:
            self._spooled.pop(0).remove()


class SparkSource:
    """A `Source` that reads a Spark DataFrame."""

    def __init__(self, frame: DataFrame) -> None:
        self._frame = frame

    @property
    def schema(self) -> pa.Schema:
        return arrow_schema(self._frame)

    def summarize(self, columns: Sequence[str], summary: Callable[[pa.Table], M]) -> M | None:
        frame, chunks = self._read(columns)
        summaries = frame.mapInArrow(partial(tasks.summarize, chunks, summary), tasks.PARCELS)
        with _in_whole_batches(summaries):
            return merge_all(part for _, part in _collect_parcels(summaries))

    def profile(self, profiler: Profiler) -> Profile | None:
        """Return the profile. If it only needs counts of label pairs, the JVM does the counting."""
        roles = profiler.roles
        if len(profiler.columns) > 2 or roles.numeric_outcome or roles.repairs.reads:
            return self.summarize(profiler.columns, profiler)
        treatment = named(roles.treatment)
        dtype = self._frame.schema[roles.treatment].dataType
        if roles.is_probability and isinstance(dtype, FractionalType):
            treatment = F.when((treatment > 0) & (treatment < 1), 0.5).otherwise(treatment)
        pairs = self._frame.groupBy(treatment.alias("t"), named(roles.outcome).alias("y"))
        counter = Profiler(replace(roles, treatment="t", outcome="y", count="count"))
        profile = SparkSource(pairs.count()).summarize(counter.columns, counter)
        return profile and replace(profile, lines=profile.pairs.total())

    def sample(self, columns: Sequence[str], rate: float) -> pa.Table:
        by_position = (named(name).alias(f"c{i}") for i, name in enumerate(columns))
        frame = self._frame.select(*by_position)
        with _in_whole_batches(frame):
            rows = to_arrow(frame.sample(fraction=rate, seed=0) if rate < 1 else frame)
        return rows.rename_columns(list(columns))

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[SparkBlocks, Summaries]:
        with _in_whole_batches(self._frame):
            staged = persisted(self._staged(columns, stager))
        try:
            with _in_whole_batches(staged), setting(staged.sparkSession, *_NO_BYTE_LIMIT):
                staged.write.format("noop").mode("overwrite").save()
            summaries = _merged_summaries(staged)
        except BaseException:
            let_go(staged)
            raise
        blocks = staged.where(F.col("name").isNull())
        count = summaries.pop(tasks.BLOCKS).total
        if not is_connect(staged.sparkSession):
            # A pass over a block is so quick that starting tasks would otherwise dominate it.
            slots = cores(staged.sparkSession)
            blocks = blocks.coalesce(slots * (1 + count // (slots * _BLOCKS_PER_TASK)))
        return SparkBlocks(blocks, [staged]), summaries

    def _staged(self, columns: Sequence[str], stager: Stager) -> DataFrame:
        frame, chunks = self._read(columns)
        return frame.mapInArrow(partial(tasks.stage, chunks, stager), tasks.PARCELS)

    def _read(self, columns: Sequence[str]) -> tuple[DataFrame, tasks.Chunks]:
        """Return a frame to map over, and a function that turns its batches into chunks."""
        schema = self._frame.schema
        float_groups = [
            float_group
            for dtype in (DoubleType(), FloatType())
            if (float_group := [name for name in columns if schema[name].dataType == dtype])
        ]
        others = [
            name for name in columns if not any(name in float_group for float_group in float_groups)
        ]
        # The JVM hands floats over faster in one array. And `mapInArrow` cannot resolve
        # names with dots, so columns travel under their positions.
        sent = [
            *map(named, others),
            *(F.array(*map(named, float_group)) for float_group in float_groups),
        ]
        selected = self._frame.select([column.alias(f"c{i}") for i, column in enumerate(sent)])
        return selected, partial(tasks.renamed_chunks, others, float_groups)


def _merged_summaries(staged: DataFrame) -> Summaries:
    summaries = staged.where(F.col("name").isNotNull()).repartition("name")
    return dict(_collect_parcels(summaries.mapInArrow(tasks.merge_summaries, tasks.PARCELS)))


class ParquetSource(SparkSource):
    """Parquet files that every executor can open. The frame only tells their schema.

    Decoding them twice is cheaper than holding staged blocks, so the first pass keeps none.
    """

    def __init__(self, frame: DataFrame, files: Sequence[Path]) -> None:
        super().__init__(frame)
        self._tasks = parquet.plan(files, cores(frame.sparkSession))
        self._in_files = parquet.column_names(files[0])

    def profile(self, profiler: Profiler) -> Profile | None:
        return self.summarize(profiler.columns, profiler)

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[SparkBlocks, Summaries]:
        if not self._files_have(columns):
            return super().stage(columns, stager)
        summaries = _merged_summaries(self._staged(columns, stager.sketching_only()))
        del summaries[tasks.BLOCKS]
        return _Reread(*self._read(columns), stager), summaries

    def _files_have(self, columns: Sequence[str]) -> bool:
        """Return whether the files hold all these columns. Partition columns are not in them."""
        return set(columns) <= set(self._in_files)

    def _read(self, columns: Sequence[str]) -> tuple[DataFrame, tasks.Chunks]:
        if not self._files_have(columns):
            return super()._read(columns)
        count = len(self._tasks)
        numbers = self._frame.sparkSession.range(count, numPartitions=count)
        return numbers, partial(parquet.read_chunks, self._tasks, list(columns))


class _Reread(SparkBlocks):
    """Blocks that do not exist until `pack`, which reads the Parquet files a second time."""

    def __init__(self, frame: DataFrame, chunks: tasks.Chunks, stager: Stager) -> None:
        super().__init__(frame)
        self._chunks, self._stager = chunks, stager

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        change = partial(apply_changes, then)
        self._replace(
            partial(tasks.stage_packed, self._chunks, self._stager.packing(features), change)
        )
