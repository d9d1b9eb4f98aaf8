"""Finds the rows whose id or time is missing, which a fit that needs them cannot use."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.spellings import BLANK, PADDING, REAL_TIMES
from hor_spark.model.values import categories, is_missing, kind_of, numbers
from hor_spark.stats.cells import Array

DAY = 86_400_000_000  # microseconds
# Spellings of a missing id. "none" and "nil" are not among them, because they can name a real
# group, such as a kind of promotion.
_NO_GROUP = BLANK - {"none", "nil"}


def lacks_id(column: pa.ChunkedArray) -> Array:
    """Return a mask of the ids that are null, or are text that stands for a missing value."""
    if kind_of(column.type) != "category":
        return is_missing(column)
    encoded = categories(column).dictionary_encode(null_encoding="encode")
    spelled = pc.utf8_lower(pc.utf8_trim(encoded.dictionary, PADDING)).fill_null("")
    return np.array(pc.is_in(spelled, pa.array(sorted(_NO_GROUP))))[encoded.indices.to_numpy()]


def lacks_time(column: pa.ChunkedArray) -> Array:
    """Return where a column of dates or times is null, or a placeholder such as 9999-12-31."""
    times, missing = numbers(column)
    earliest, latest = (end // DAY if kind_of(column.type) == "date" else end for end in REAL_TIMES)
    return missing | (times < earliest) | (times > latest)
