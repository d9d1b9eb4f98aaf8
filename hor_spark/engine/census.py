"""The first pass: which treatments and outcomes occur, and how often together."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.values import categories, floats, kind_of
from hor_spark.spellings import NOTHING
from hor_spark.stats.cells import Array

FRACTION = "a fraction"  # the label of every number strictly between 0 and 1
MOST_LABELS = 200  # far more than any valid column has, and few enough to send to the driver

Label = str | None


def _label(value: Any) -> Label:
    if isinstance(value, float):
        if np.isnan(value):
            return None
        return FRACTION if 0 < value < 1 else str(int(value)) if value.is_integer() else str(value)
    return None if value is None or value.strip().lower() in NOTHING else value.strip()


def labelled(column: pa.ChunkedArray) -> tuple[Array, list[Label]]:
    """Each row's index into a list of labels. Values past `MOST_LABELS` share the last one."""
    if kind_of(column.type) == "number":
        values = floats(column)
        array = pa.array(np.where((values > 0) & (values < 1), 0.5, values))
    else:
        array = categories(column)
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    labels = [_label(value) for value in encoded.dictionary[:MOST_LABELS].to_pylist()]
    return np.minimum(encoded.indices.to_numpy(), MOST_LABELS - 1), labels


@dataclass
class Census:
    """Rows by (treatment, outcome) label, and one bad value from each column that has any."""

    pairs: Counter[tuple[Label, Label]] = field(default_factory=Counter)
    bad_values: dict[str, float] = field(default_factory=dict)

    def merge(self, other: Self) -> Self:
        for pair, rows in other.pairs.items():
            if pair in self.pairs or len(self.pairs) < 20 * MOST_LABELS:
                self.pairs[pair] += rows
        self.bad_values = other.bad_values | self.bad_values
        return self

    def check(self, role: str, values: Array, valid: Array) -> None:
        if not valid.all():
            self.bad_values[role] = float(values[~valid][0])


@dataclass(frozen=True)
class CensusTaker:
    treatment: str
    outcome: str
    count: str | None = None
    score: str | None = None

    @property
    def columns(self) -> list[str]:
        names = (self.treatment, self.outcome, self.count, self.score)
        return list(dict.fromkeys(name for name in names if name))

    def __call__(self, chunk: pa.Table) -> Census:
        census = Census()
        arm, arms = labelled(chunk[self.treatment])
        outcome, outcomes = labelled(chunk[self.outcome])
        counts = None
        if self.count:
            counts = floats(chunk[self.count])
            valid = np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))
            census.check("count", counts, valid)
            counts = np.where(valid, counts, 0)
        if self.score:
            # Only unbought rows need a score, and those are not told apart yet.
            scores = floats(chunk[self.score])
            census.check("score_column", scores, ~((scores < 0) | (scores > 1)))
        rows = np.bincount(arm * len(outcomes) + outcome, weights=counts)
        for pair in np.flatnonzero(rows):
            labels = arms[pair // len(outcomes)], outcomes[pair % len(outcomes)]
            census.pairs[labels] += int(rows[pair])
        return census
