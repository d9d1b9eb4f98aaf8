"""Executors decode Parquet themselves, which is several times faster than taking the JVM's rows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from hor_spark.engine.base import in_chunks
from hor_spark.engine.block import BLOCK_ROWS
from hor_spark.errors import InputError

_TASK_BYTES = 1 << 30  # about the most file bytes that one task reads


@dataclass(frozen=True)
class Piece:
    """Every `of`-th row group of a file, starting with group `part`."""

    file: str
    part: int
    of: int


def plan(files: Sequence[Path], cores: int) -> list[list[Piece]]:
    """Divide the files into tasks of about equal size, a whole number of them for each core."""
    sizes = [file.stat().st_size for file in files]
    count = cores * math.ceil(sum(sizes) / (cores * _TASK_BYTES))
    pieces = []
    for file, size in zip(files, sizes, strict=True):
        parts = math.ceil(size * count / sum(sizes))
        pieces += [
            (size / parts, Piece(str(file.absolute()), part, parts)) for part in range(parts)
        ]
    pieces.sort(key=lambda sized: -sized[0])
    return [[piece for _, piece in pieces[task::count]] for task in range(min(count, len(pieces)))]


def column_names(file: Path) -> list[str]:
    from pyarrow import parquet

    return parquet.read_schema(file).names


def read_chunks(
    tasks: list[list[Piece]], columns: list[str], task_numbers: Iterable[pa.RecordBatch]
) -> Iterator[pa.Table]:
    """Yield these columns in chunks, for the tasks whose numbers Spark gives this executor."""
    from pyarrow import parquet

    numbers = (number for batch in task_numbers for number in batch.column(0).to_pylist())
    for piece in (piece for number in numbers for piece in tasks[number]):
        try:
            file = parquet.ParquetFile(
                piece.file, pre_buffer=False, coerce_int96_timestamp_unit="us"
            )
            groups = list(range(piece.part, file.num_row_groups, piece.of))
            batches = file.iter_batches(BLOCK_ROWS, groups, columns, use_threads=False)
            yield from in_chunks(batches if groups else ())
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{piece.file} cannot be read: {error}") from None
