"""A bounded sample of the rows, with the columns that the user gave no role."""

import re
from collections import Counter
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.designs.columns import columns_with_roles, counted_columns
from hor_spark.designs.encoding import Encoding
from hor_spark.engine.base import Source
from hor_spark.engine.keys import column_keys
from hor_spark.engine.profile import dose_values, outcome_values
from hor_spark.model.values import categories, floats, is_missing, is_text, kind_of, parts_of, plain
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide

SAMPLE_ROWS = 100_000
_MOST_COLUMNS = 60  # of a wider table, those that are named like ids or dates come first
_FRACTION = r"^\W{0,3}\d*(,\d{3})*[.,]\d+([eE][+-]?\d+)?\W{0,3}$"
_KEY_NAME = re.compile(
    r"(?i:(^|[\W_])(id|no|nr|key|code|at)$|user|customer|household|store|shop|product|item|sku"
    r"|date|day|week|time)|[a-z]I[dD]$"
)


def may_group_rows(field: pa.Field) -> bool:
    """Return whether a column's values may be ids, categories or dates.

    Fractions may only under a name like an id's, since pandas makes floats of ids with a gap.
    """
    if pa.types.is_floating(field.type) or pa.types.is_decimal(field.type):
        return bool(_KEY_NAME.search(field.name))
    return kind_of(field.type) not in (None, "duration") and field.type != pa.null()


def _holds_fractions(name: str, column: pa.ChunkedArray) -> bool:
    if not is_text(column.type) or _KEY_NAME.search(name):
        return False
    are_fractions = pc.match_substring_regex(categories(column[:2_000]), _FRACTION)
    return (pc.mean(are_fractions).as_py() or 0) > 0.1


class Sample:
    """Up to about `SAMPLE_ROWS` of the rows that the fit uses. They are read on first use."""

    def __init__(self, source: Source, encoding: Encoding, lines: int) -> None:
        self._source, self._encoding = source, encoding
        self._rate = min(SAMPLE_ROWS / lines, 1.0)
        self._roles = counted_columns(encoding.options, encoding.attempt.repairs)
        options, schema = encoding.options, source.schema
        occurrences = Counter(schema.names)
        fields = [f for f in schema if occurrences[f.name] == 1 and may_group_rows(f)]
        fields.sort(key=lambda f: not (pa.types.is_temporal(f.type) or _KEY_NAME.search(f.name)))
        taken = columns_with_roles(options, but=["id"])
        free = [field.name for field in fields if field.name not in taken]
        features = set(options.features or ())
        # The columns that may group rows: those that the options do not name, and the features.
        self._unnamed = [name for name in free if name not in features][:_MOST_COLUMNS]
        self.features = [name for name in free if name in features][:_MOST_COLUMNS]

    @cached_property
    def table(self) -> pa.Table:
        """The rows, repaired as the fit reads them."""
        roles, options = self._roles, self._encoding.options
        names = [*roles.counted, *parts_of(*roles.cluster), *filter(None, [options.user])]
        if not self._encoding.design.hides_treatments:
            names += self._unnamed + self.features * roles.logged
        with step("Checking a sample of all columns"):
            table = roles.repairs(self._source.sample(list(dict.fromkeys(names)), self._rate))
        _, keep = self._encoding.coding.cells(table, roles, outcome_values(table[roles.outcome]))
        for _, applies in roles.unusable(table):
            keep &= ~applies
        return table.filter(keep).combine_chunks()

    @cached_property
    def unnamed(self) -> list[str]:
        """The columns without a role that may group rows. In a CSV file, fractions are text too."""
        return [name for name in self._unnamed if not _holds_fractions(name, self[name])]

    @property
    def candidates(self) -> list[str]:
        """The `unnamed` columns and the clusters, either of which may hold products or dates."""
        roles = self._roles
        grouping = (*roles.strata, *roles.absorbed, *roles.controls, *parts_of(*roles.within))
        clusters = [name for name in parts_of(*roles.cluster) if name not in grouping]
        return self.unnamed + clusters

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.table[name]

    @cached_property
    def treatment(self) -> Array:
        """Each row's dose, probability, or number of its arm."""
        table, roles, coding = self.table, self._roles, self._encoding.coding
        if roles.dose or coding.fractional:
            return dose_values(table, roles)
        cell, _ = coding.cells(table, roles, outcome_values(table[roles.outcome]))
        return cell // 2 % coding.arms.places

    @property
    def has_arms(self) -> bool:
        return not (self._roles.dose or self._encoding.coding.fractional)

    @cached_property
    def counts(self) -> Array:
        """How many rows each row stands for."""
        count = self._roles.count
        return floats(self[count]) if count else np.ones(self.table.num_rows)

    @cached_property
    def weights(self) -> Array:
        weight = self._roles.weight
        return floats(self[weight]) if weight else np.ones(self.table.num_rows)

    def codes(self, name: str) -> Array:
        """Return a number from 0 for each of a column's values, and −1 where it is missing.

        `name` may also join several columns with ^.
        """
        if name not in self.table.column_names:
            return np.unique(column_keys(self.table, parts_of(name)), return_inverse=True)[1]
        column = self[name]
        values = categories(column) if kind_of(column.type) == "category" else plain(column)
        indices = pc.dictionary_encode(values, null_encoding="encode").indices.to_numpy()
        return np.where(is_missing(column), -1, indices).astype(np.int64)

    def centred(self, values: Array, groups: Array) -> Array:
        """Return the values [..., row] less their mean in each group. −1 is a group too."""
        sizes, groups = self.counts * self.weights, groups + 1
        sums = np.array([np.bincount(groups, sizes * own) for own in np.atleast_2d(values)])
        means = divide(sums, np.bincount(groups, sizes), 0.0)
        return values - means[:, groups].reshape(values.shape)

    @cached_property
    def residuals(self) -> Array:
        """The dose, or each treated arm's indicator [arm, row], centred in the fit's own groups."""
        values = self.treatment[None].astype(float)
        if self.has_arms:
            values = (values == np.arange(1, len(self._encoding.arms))[:, None]).astype(float)
        return self.in_groups(values)

    @cached_property
    def rates(self) -> Array:
        """Each row's outcome, over any exposure."""
        outcomes, exposure = outcome_values(self[self._roles.outcome]), self._roles.exposure
        return divide(outcomes, floats(self[exposure]), 0.0) if exposure else outcomes

    def in_groups(self, values: Array) -> Array:
        """Return the values [..., row] centred in the fit's strata, or its fixed effects."""
        roles, values = self._roles, self.centred(values, np.zeros(self.table.num_rows, dtype=int))
        categorical = [n for n in roles.controls if kind_of(self[n].type) == "category"]
        names = (*roles.strata, *roles.absorbed, *roles.within, *categorical)
        groupings = [self.codes(name) for name in names]
        for groups in groupings * len(groupings):
            values = self.centred(values, groups)
        return values
