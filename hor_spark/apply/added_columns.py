"""The columns that scoring adds: a tree's by segment, and a forest's by row."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.designs.stored import ensemble_of, gain_ensemble_of
from hor_spark.errors import InputError, suggestion
from hor_spark.estimation.money.banding import Banding
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import FEWEST_BAGS, Forest
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import VERDICTS, choose
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import ForestBands, grouping_of
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import best_place
from hor_spark.tree.forest.bags import BAG_TREES
from hor_spark.tree.forest.ensemble import Ensemble
from hor_spark.tree.forest.intervals import RowIntervals

SEGMENT, EFFECT = "hor_segment", "hor_effect"
TEXTS = ("hor_action", "hor_arm")  # all other columns but the segment are doubles
_ENDS = (f"{EFFECT}_low", f"{EFFECT}_high")
_GAINS = ("hor_gain", "hor_gain_low", "hor_gain_high")


@dataclass(frozen=True)
class Wanted:
    """What a user asks for beside one arm's effect."""

    all_arms: bool = False
    intervals: bool = False
    actions: bool = False
    offers: Array | None = None  # a policy's shares [segment or band, treated arm]

    def names(self, arms: tuple[str, ...]) -> list[str]:
        """Return the columns' names, in order."""
        by_arm = [f"{EFFECT}_{arm}" for arm in arms[1:] if self.all_arms]
        ends = _ENDS if self.intervals else ()
        if taken := [name for name in by_arm if name.lower() in ends]:
            raise InputError(
                f"{taken[0]} would be both an arm's effect and the end of an interval. Ask for "
                "all arms and for intervals in turn."
            )
        decided = (*TEXTS, *_GAINS) if self.actions else ()
        offered = [f"hor_offer_{arm}" for arm in arms[1:] if self.offers is not None]
        return [EFFECT, *ends, *by_arm, *decided, *offered]

    def of_effects(self, figures: Array, arm: Array) -> list[Array]:
        """Return those columns, from the effects and any intervals' ends: [1 or 3, row, arm]."""
        own = _of_arm(figures, arm)[: 3 if self.intervals else 1]
        return [*own, *(figures[0].T if self.all_arms else ())]


def as_arrow(name: str, values: Array) -> pa.Array:
    """Return one of the added columns, with nulls for NaN."""
    return pa.array(values, pa.string() if name in TEXTS else None, from_pandas=True)


def _of_arm(figures: Array, arm: Array) -> Array:
    return np.take_along_axis(figures, arm[None, :, None], axis=-1)[..., 0]


def segment_columns(model: FittedModel, wanted: Wanted) -> list[Array]:
    """Return the columns with a value for each segment. A range stands in for an interval."""
    leaves = [model.nodes[index] for index in model.segment_ids()]
    listed = [[(own.interval.estimate, *own.ends) for own in leaf.effects] for leaf in leaves]
    figures = np.moveaxis(np.array(listed, dtype=float), -1, 0)
    arm, decided = best_place(model.sign * figures[0]), []
    if wanted.actions or model.prices_by_row:
        decisions = [decision_for(model, leaf) for leaf in leaves]
        arm = np.array([model.arms.index(own.arm) - 1 for own in decisions])
        named = [(own.action, own.arm if own.gain else None) for own in decisions]
        gains = [list(vars(own.gain or Interval()).values()) for own in decisions]
        decided = [*np.array(named, dtype=object).T, *np.array(gains, dtype=float).T]
    offered = () if wanted.offers is None else wanted.offers.T
    return [*wanted.of_effects(figures, arm), *(decided if wanted.actions else ()), *offered]


def segment_column(model: FittedModel, name: str) -> Array | None:
    """Return one column of `transform` by segment, or None for the segment's id itself."""
    columns: dict[str, Array | None] = {}
    for wanted in Wanted(actions=True), Wanted(all_arms=True), Wanted(intervals=True):
        columns |= zip(wanted.names(model.arms), segment_columns(model, wanted), strict=True)
    columns[SEGMENT] = None
    if name not in columns:
        raise InputError(f"Scoring adds no column {name!r}. {suggestion(name, columns)}")
    return columns[name]


@dataclass(frozen=True)
class _Figures:
    """One ensemble's estimates for rows, with their intervals if those were asked for."""

    ensemble: Ensemble
    intervals: RowIntervals | None

    @classmethod
    def of(cls, forest: Forest, ensemble: Ensemble, with_intervals: bool) -> Self:
        if not with_intervals:
            return cls(ensemble, None)
        if not forest.has_intervals:
            raise InputError(
                f"Intervals need at least {FEWEST_BAGS * BAG_TREES} trees in bags of {BAG_TREES}, "
                f"and this forest has {len(forest.trees)} in bags of {forest.bagging.trees}. Fit "
                "it again with enough trees."
            )
        return cls(ensemble, RowIntervals.of(ensemble, forest))

    def __call__(self, bins: Array) -> Array:
        """Return [1 or 3, row, treated arm], on the natural scale."""
        found = self.intervals(bins) if self.intervals else self.ensemble.values(bins)[None]
        return self.ensemble.equation.natural(found)


@dataclass(frozen=True)
class ForestColumns:
    """Gives rows their columns, in process or on executors."""

    wanted: Wanted
    arms: tuple[str, ...]
    sign: int
    effects: _Figures
    gains: _Figures | None = None  # where they choose each row's arm
    banding: Banding | None = None
    # If it tells rows apart no better than chance: the arm, actions and offers of them all.
    overall: tuple[int | None, list[Array]] = (None, [])

    @classmethod
    def of(cls, forest: Forest, wanted: Wanted) -> Self:
        ensemble = ensemble_of(forest)
        effects = _Figures.of(forest, ensemble, wanted.intervals)
        plain = cls(wanted, forest.arms[1:], forest.sign, effects)
        decides = wanted.actions or (forest.prices_by_row and len(forest.arms) > 2)
        if not decides and wanted.offers is None:
            return plain
        of_gains, grouping = gain_ensemble_of(forest), grouping_of(forest)
        if not isinstance(grouping, ForestBands):
            arm = forest.arms.index(decision_for(forest, forest.nodes[0]).arm) - 1
            more = segment_columns(forest, replace(wanted, all_arms=False, intervals=False))[1:]
            return replace(plain, overall=(arm if decides else None, more))
        with_intervals = wanted.actions or forest.has_intervals
        return replace(
            plain,
            gains=_Figures.of(forest, of_gains, with_intervals) if decides else None,
            banding=grouping.banding,
        )

    def __call__(self, table: pa.Table) -> list[Array]:
        bins, (own_arm, of_all) = self.effects.ensemble.bins(table), self.overall
        figures, more = self.effects(bins), [own.repeat(table.num_rows) for own in of_all]
        arm = best_place(self.sign * figures[0])
        arm = arm if own_arm is None else np.full_like(arm, own_arm)
        if self.gains:
            arm, verdict = choose(gains := self.gains(bins))
            named = np.array(VERDICTS, object)[verdict], np.array(self.arms, object)[arm]
            more += [*named, *_of_arm(gains, arm)] if self.wanted.actions else []
        if self.banding and self.wanted.offers is not None:
            more += list(self.wanted.offers[self.banding.assign(self.banding.arm_means(bins))].T)
        return [*self.wanted.of_effects(figures, arm), *more]

    def append(
        self, columns: list[str], names: list[str], batches: Iterable[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        """Add the columns, under `names`, to batches whose own stand for `columns`."""
        for batch in batches:
            added = map(as_arrow, names, self(pa.table(batch.columns, names=columns)))
            yield pa.record_batch([*batch.columns, *added], names=[*columns, *names])
