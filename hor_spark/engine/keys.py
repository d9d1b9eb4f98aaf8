"""64-bit keys of rows, and the random numbers that derive from them."""

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.engine import numpy_kernels
from hor_spark.engine.kernels import MANY_ROWS, kernels
from hor_spark.engine.numpy_kernels import scramble as scramble
from hor_spark.model.values import categories, is_wide_integer, kind_of, numbers, plain
from hor_spark.stats.cells import Array


class Purpose(IntEnum):
    """What a random draw is for. Draws for different purposes are independent."""

    SAMPLE = 1
    HOLDOUT = 2
    BOOTSTRAP = 3
    FOLD = 4
    AUDIT = 5
    WITNESS = 6
    BAG = 7
    HONESTY = 8
    OUTCOME = 9


def mix(keys: Array, salt: Array | int) -> Array:
    """Hash each key together with a salt, or with the matching entry of a second array of keys."""
    salts = np.atleast_1d(np.asarray(salt, dtype=np.uint64))
    is_block = keys.ndim == salts.ndim == 1 and len(keys) >= MANY_ROWS
    return (kernels() if is_block else numpy_kernels).mix_keys(keys, salts)


@lru_cache(maxsize=4_096)
def stream(seed: int, purpose: Purpose, number: int = 0) -> np.uint64:
    """Return the salt that makes keys independent between seeds, purposes and numbers."""
    return mix(mix(np.array([seed], dtype=np.uint64), purpose), number)[0]


def uniform(keys: Array, seed: int, purpose: Purpose, number: int = 0) -> Array:
    """Return a uniform number in [0, 1) for each key. The same arguments give the same numbers."""
    return (scramble(keys ^ stream(seed, purpose, number)) >> np.uint64(11)) * 2.0**-53


def column_keys(chunk: pa.Table, columns: Sequence[str]) -> Array:
    """Return a uint64 hash of each row's values in these columns."""
    keys = np.zeros(chunk.num_rows, dtype=np.uint64)
    for name in columns:
        keys = mix(keys, mix(_value_keys(chunk[name]), 0))
    return keys


def position_keys(partition: int, first: int, rows: int) -> Array:
    """Return uint64 keys for `rows` consecutive rows of a partition, from row number `first`."""
    return mix(mix(np.arange(first, first + rows, dtype=np.uint64), 0), partition)


def _value_keys(column: pa.ChunkedArray) -> Array:
    if kind_of(column.type) == "category":
        texts = pc.fill_null(categories(column), "\0")
        _, offsets, characters = texts.buffers()
        bounds = np.frombuffer(offsets, np.int32)[texts.offset :][: len(texts) + 1]
        return kernels().hash_texts(bounds, np.frombuffer(characters or b"", np.uint8))
    values, missing = numbers(column)
    if is_wide_integer(column.type):  # their lower 64 bits
        wide = plain(column).cast(pa.decimal128(38))
        values = np.frombuffer(wide.buffers()[1], np.int64)[2 * wide.offset :: 2][: len(wide)]
    if values.dtype.kind == "f":
        # pandas turns integer ids into floats as soon as one is missing. They keep their keys.
        whole = (np.abs(values) < 2**53) & (values == np.floor(values))
        values = np.where(whole, np.where(whole, values, 0).astype(np.int64), values.view(np.int64))
    return np.where(missing, np.iinfo(np.int64).min, values).view(np.uint64)
