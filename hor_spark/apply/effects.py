"""The columns of effects that scoring adds: a tree's by segment, and a forest's by row."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.engine.ensemble import Ensemble
from hor_spark.engine.intervals import RowIntervals
from hor_spark.errors import InputError
from hor_spark.fit.method import ensemble_of
from hor_spark.model.forest import FEWEST_BAGS, Forest
from hor_spark.model.tree import Tree
from hor_spark.stats.cells import Array
from hor_spark.stats.effects.base import best_place

EFFECT = "hor_effect"
_ENDS = (f"{EFFECT}_low", f"{EFFECT}_high")


@dataclass(frozen=True)
class Wanted:
    """What a user asks for beside the best arm's effect."""

    all_arms: bool = False
    intervals: bool = False

    def names(self, arms: tuple[str, ...]) -> list[str]:
        """Return the columns' names, in order."""
        by_arm = [f"{EFFECT}_{arm}" for arm in arms[1:] if self.all_arms]
        ends = _ENDS if self.intervals else ()
        if taken := [name for name in by_arm if name.lower() in ends]:
            raise InputError(
                f"{taken[0]} would be both an arm's effect and the end of an interval. Ask for "
                "all arms and for intervals in turn."
            )
        return [EFFECT, *ends, *by_arm]

    def columns(self, figures: Array) -> list[Array]:
        """Return the columns, from the effects and any intervals' ends: [1 or 3, row, arm]."""
        best = best_place(figures[0])[None, :, None]
        of_best = np.take_along_axis(figures, best, axis=-1)[: 3 if self.intervals else 1, :, 0]
        return [*of_best, *(figures[0].T if self.all_arms else ())]


def segment_columns(tree: Tree, wanted: Wanted) -> list[Array]:
    """Return the columns with a value for each segment. A range stands in for an interval."""
    leaves = [tree.nodes[index] for index in tree.segment_ids()]
    figures = [[(own.interval.estimate, *own.ends) for own in leaf.effects] for leaf in leaves]
    return wanted.columns(np.moveaxis(np.array(figures, dtype=float), -1, 0))


@dataclass(frozen=True)
class ForestColumns:
    """Gives rows their columns, in process or on executors."""

    ensemble: Ensemble
    intervals: RowIntervals | None
    wanted: Wanted

    @classmethod
    def of(cls, forest: Forest, wanted: Wanted) -> Self:
        ensemble = ensemble_of(forest)
        if not wanted.intervals:
            return cls(ensemble, None, wanted)
        if not forest.bagging:
            raise InputError(
                "This forest was stored without the bags that intervals come from. Fit it again."
            )
        if not forest.has_intervals:
            fewest = FEWEST_BAGS * forest.bagging.trees
            raise InputError(
                f"Intervals need at least {fewest} trees, and this forest has {len(forest.trees)}."
            )
        columns = len(forest.options["cluster"])
        return cls(ensemble, RowIntervals.of(ensemble, forest.bagging.trees, columns), wanted)

    def __call__(self, table: pa.Table) -> list[Array]:
        bins = self.ensemble.bins(table)
        figures = self.intervals(bins) if self.intervals else self.ensemble.values(bins)[None]
        return self.wanted.columns(self.ensemble.effect.natural(figures))

    def append(
        self, columns: list[str], names: list[str], batches: Iterable[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        """Add the columns, under `names`, to batches whose own stand for `columns`."""
        for batch in batches:
            found = self(pa.table(batch.columns, names=columns))
            added = [pa.array(values, from_pandas=True) for values in found]
            yield pa.record_batch([*batch.columns, *added], names=[*columns, *names])
