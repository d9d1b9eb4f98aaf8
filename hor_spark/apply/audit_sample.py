"""Drawing the unbought rows whose discounts an audit looks up."""

from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Tally
from hor_spark.engine.keys import Purpose, column_keys, uniform
from hor_spark.engine.profile import outcome_values
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.io.tables.request import Request, Use
from hor_spark.model.roles import recorded_roles
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array

MOST_ROWS = 1_000_000  # the sample is collected on the driver
VIEW_COLUMNS = ("user_id", "item_id", "channel", "viewed_at")  # they find a visit in the logs


@dataclass
class _Sample:
    """A partial sample: at most `most` rows, those with the smallest random `numbers` so far."""

    rows: pa.Table
    numbers: Array
    most: int

    def merge(self, other: Self) -> Self:
        numbers = np.r_[self.numbers, other.numbers]
        kept = numbers.argsort(kind="stable")[: self.most]
        both = pa.concat_tables([self.rows, other.rows], promote_options="permissive")
        self.rows, self.numbers = both.take(kept), numbers[kept]
        return self


@dataclass(frozen=True)
class _Sampler:
    """Samples a chunk's unbought rows, by a uniform random number that is hashed from their ids."""

    outcome: str
    ids: tuple[str, ...]
    seed: int
    most: int
    below: float = 1.0  # spares the driver the rows that cannot be among the smallest

    def count(self, chunk: pa.Table) -> Tally:
        """Return the number of unbought rows in the chunk."""
        return Tally(int((outcome_values(chunk[self.outcome]) == 0).sum()))

    def __call__(self, chunk: pa.Table) -> _Sample:
        numbers = uniform(column_keys(chunk, self.ids), self.seed, Purpose.AUDIT)
        rows = np.flatnonzero((outcome_values(chunk[self.outcome]) == 0) & (numbers < self.below))
        rows = rows[numbers[rows].argsort()[: self.most]]
        return _Sample(chunk.take(rows), numbers[rows], self.most)


def draw_audit(
    model: FittedModel, data: Data, rows: int, seed: int = 0, engine: str = "auto"
) -> pa.Table:
    """Return a simple random sample of unbought rows: their ids, and a treatment to fill in."""
    options, ids = model.options, tuple(model.options["id"])
    if not ids or options["count"]:
        raise InputError("An audit looks up single rows, so the fit needs id, and no count.")
    if not (isinstance(rows, Integral) and 0 < rows <= MOST_ROWS):
        raise InputError(f"rows={rows!r} is not a whole number from 1 to {MOST_ROWS:,}.")
    seed = FitOptions.parse({"seed": seed}).seed
    uses = dict.fromkeys(ids, Use.KEPT) | {options["outcome"]: Use.VALUE}
    with open_source(data, engine, Request(uses, Use.TEXT), holds="nothing") as source:
        names, outcome = source.schema.names, options["outcome"]
        raise_all(
            [
                f"The table has no column {c!r}. {suggestion(c, names)}"
                for c in (*ids, outcome)
                if c not in names
            ]
        )
        view_columns = [
            name for name in VIEW_COLUMNS if name in names and recorded_roles(source.schema)
        ]
        columns = list(dict.fromkeys([*view_columns, *ids]))
        unbought = source.summarize([outcome], _Sampler(outcome, ids, seed, rows).count)
        if not unbought or unbought.total < rows:
            raise InputError(f"The table has fewer than {rows:,} unbought rows.")
        below = (rows + 8 * rows**0.5 + 30) / unbought.total
        sample = source.summarize([*columns, outcome], _Sampler(outcome, ids, seed, rows, below))
    if not sample or len(np.unique(sample.numbers)) < rows:
        raise InputError(
            f"id {', '.join(ids)} does not tell the rows apart, so none can be looked up."
        )
    return sample.rows.select(columns).append_column(
        options["treatment"], pa.nulls(rows, pa.int8())
    )
