"""The rows that a model can speak for. Any other row gets "cannot tell", with a reason."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import md5

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.bins import MISSING_BIN, POOL_BIN, Feature
from hor_spark.stats.cells import Array

NO_OVERLAP = "no_overlap"  # rows like it were all in one arm
WITHOUT_OVERLAP = "no overlap"  # their key among the rows that a fit left out
UNSEEN_VALUE = "unseen_value"  # the fit never met the value of one of its features
DIGEST_DIGITS = 8
MOST_POOLED = 1_000  # a column with more rare values is open-ended, and a new one is no surprise


def digests(values: Iterable[str]) -> list[str]:
    """Return the start of each value's MD5, which every SQL dialect can compute too.

    A model holds these in place of its rare categories, as a rare value may name a person.
    """
    return [md5(v.encode(), usedforsecurity=False).hexdigest()[:DIGEST_DIGITS] for v in values]


@dataclass(frozen=True)
class ValuesMet:
    """Which values of a feature the fit met, besides its named categories and its numbers."""

    missing: bool
    pooled: tuple[str, ...] | None  # `digests`; None takes any value, as for a number

    def unseen(self, feature: Feature, column: pa.ChunkedArray) -> Array:
        """Return a mask of the values that the fit never met."""
        bins = feature.bin(column)
        unseen = (bins == MISSING_BIN) & (not self.missing)
        if self.pooled is not None and (in_pool := bins == POOL_BIN).any():
            encoded = pc.dictionary_encode(feature.text(column).filter(in_pool))
            is_new = ~np.isin(digests(encoded.dictionary.to_pylist()), self.pooled)
            unseen[in_pool] = is_new[encoded.indices.to_numpy()]
        return unseen


@dataclass(frozen=True)
class Bound:
    """One condition of a `Box`: that a column's value is, or is not, in some bins."""

    feature: Feature  # an ordered one has only the cut that this condition needs
    bins: tuple[int, ...]
    inside: bool


Box = tuple[Bound, ...]  # the rows that meet all of these


def in_boxes(boxes: Sequence[Box], table: pa.Table) -> Array:
    """Return a mask of the rows that lie in any of the boxes."""
    in_any = np.zeros(table.num_rows, dtype=bool)
    for box in boxes:
        in_any |= np.all(
            [np.isin(b.feature.bin(table[b.feature.name]), b.bins) == b.inside for b in box], axis=0
        )
    return in_any


@dataclass(frozen=True)
class Scope:
    """What a row must be like to get an action. The empty scope takes every row."""

    met: dict[str, ValuesMet] = field(default_factory=dict)  # by the name of each feature in use
    no_overlap: tuple[Box, ...] = ()

    @property
    def confounders(self) -> list[Feature]:
        """The columns that tell whether a row lacks overlap."""
        return list({b.feature.name: b.feature for box in self.no_overlap for b in box}.values())

    def unseen(self, features: Sequence[Feature], table: pa.Table) -> Array:
        """Return a mask of the rows with a value that the fit never met."""
        unseen = np.zeros(table.num_rows, dtype=bool)
        for feature in features:
            if met := self.met.get(feature.name):
                unseen |= met.unseen(feature, table[feature.name])
        return unseen

    def outside(self, features: Sequence[Feature], table: pa.Table) -> dict[str, Array]:
        """Return a mask of the rows that are out of scope, for each reason. No row has two."""
        lacks_overlap = in_boxes(self.no_overlap, table)
        unseen = self.unseen(features, table) & ~lacks_overlap
        return {NO_OVERLAP: lacks_overlap, UNSEEN_VALUE: unseen}
