"""The columns that scoring adds: a tree's by segment, and a forest's by row."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.apply.offer_columns import GROUP
from hor_spark.designs.stored import ensemble_of, gain_ensemble_of
from hor_spark.errors import InputError, suggestion
from hor_spark.estimation.money.banding import Banding
from hor_spark.model.amounts import has_cost
from hor_spark.model.bins import Feature
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import FEWEST_BAGS, Forest
from hor_spark.model.scope import NO_OVERLAP, UNSEEN_VALUE, Scope
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import CANNOT_TELL, VERDICTS, choose
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import ForestBands, grouping_of
from hor_spark.policy.offer_rule import OfferRule
from hor_spark.report.offer_sql import DISCOUNT, RANK, OfferSql, offer_names
from hor_spark.report.sql import dialect_named, in_scope_sql, segment_sql
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import nan_argmax
from hor_spark.tree.forest.bags import BAG_TREES
from hor_spark.tree.forest.ensemble import Ensemble
from hor_spark.tree.forest.intervals import RowIntervals

SEGMENT = "hor_segment"  # the id of a row's leaf; a forest has no such column
EFFECT = "hor_effect"  # one arm's effect, and the prefix of the other effect columns
ACTION, REASON = "hor_action", "hor_reason"
TEXTS = (ACTION, "hor_arm", REASON)  # all other columns but the segment are doubles
_ENDS = (f"{EFFECT}_low", f"{EFFECT}_high")
_GAINS = ("hor_gain", "hor_gain_low", "hor_gain_high")


@dataclass(frozen=True)
class RequestedColumns:
    """Which optional columns scoring should add, beside `hor_effect`."""

    all_arms: bool = False
    intervals: bool = False
    actions: bool = False
    offers: OfferRule | None = None

    def added(self, model: FittedModel) -> list[str]:
        """Return the added columns' names in order, without `hor_segment`."""
        of_offers = offer_names(self.offers) if self.offers else []
        by_name = ([*of_offers] if name == GROUP else [name] for name in self.names(model))
        return [name for names in by_name for name in names]

    def names(self, model: FittedModel) -> list[str]:
        """Return the same, with the column `GROUP` in place of the offers that follow from it."""
        arms = model.arms
        by_arm = [f"{EFFECT}_{arm}" for arm in arms[1:] if self.all_arms]
        ends = _ENDS if self.intervals else ()
        if clashes := [name for name in by_arm if name.lower() in ends]:
            raise InputError(
                f"{clashes[0]} would be both an arm's effect and the end of an interval. Ask for "
                "all arms and for intervals in turn."
            )
        of_actions = [*TEXTS[:2], *_GAINS, *[DISCOUNT] * _has_best_depths(model)] * self.actions
        of_offers = [GROUP] * (self.offers is not None)
        return [EFFECT, *ends, *by_arm, *of_actions, *of_offers, *[REASON] * self.has_reasons]

    @property
    def has_reasons(self) -> bool:
        """Whether any of the columns tells what to do, and so may be withheld."""
        return self.actions or self.offers is not None

    def of_effects(self, effects: Array, arm: Array) -> list[Array]:
        """Return the effect columns: `hor_effect`, then any interval's ends and each arm's effect.

        `effects` [1 or 3, row, treated arm] holds the estimates, or those and their intervals' two
        ends. `arm` [row] is the treated arm whose effect goes into `hor_effect`.
        """
        of_chosen_arm = _of_arm(effects, arm)[: 3 if self.intervals else 1]
        return [*of_chosen_arm, *(effects[0].T if self.all_arms else ())]


def _has_best_depths(model: FittedModel) -> bool:
    return bool(model.effect.dose) and has_cost(model.options)


def when_withheld(name: str) -> dict[str, str | float | None]:
    """Return the column's value on a row whose action is withheld, under the key "value".

    The result is empty for the columns that stay as they are, and for `hor_reason`.
    """
    if name == ACTION:
        return {"value": CANNOT_TELL}
    return {"value": None} if name in (TEXTS[1], *_GAINS, DISCOUNT, GROUP) else {}


def withhold(columns: dict[str, Array], reason: str, rows: Array) -> dict[str, Array]:
    """Return the columns with the actions of the `rows` in a mask withheld, for this reason."""
    changed = {name: blank["value"] for name in columns if (blank := when_withheld(name))}
    columns = dict(columns)
    for name, value in (changed | {REASON: reason}).items():
        columns[name] = columns[name].copy()
        columns[name][rows] = np.nan if value is None and name not in TEXTS else value
    return columns


def _with_reasons(names: list[str], columns: list[Array], reasons: Array) -> list[Array]:
    """Return the columns and `hor_reason`, with the actions withheld wherever it has one."""
    by_name = dict(zip(names, [*columns, reasons], strict=True))
    for reason in set(reasons[reasons.astype(bool)]):
        by_name = withhold(by_name, reason, reasons == reason)
    return list(by_name.values())


def as_arrow(name: str, values: Array) -> pa.Array:
    """Return one of the added columns, with nulls for NaN."""
    return pa.array(values, pa.string() if name in TEXTS else None, from_pandas=True)


def _of_arm(values: Array, arm: Array) -> Array:
    """Pick each row's `arm` [row] from `values` [1 or 3, row, treated arm]: [1 or 3, row]."""
    return np.take_along_axis(values, arm[None, :, None], axis=-1)[..., 0]


def segment_columns(model: FittedModel, wanted: RequestedColumns) -> list[Array]:
    """Return the added columns as arrays [segment], in the order of `wanted.names`.

    A model that gives ranges has their ends in the columns of the interval.
    """
    leaves = [model.nodes[index] for index in model.segment_ids()]
    by_leaf = [
        [(effect.interval.estimate, *effect.ends) for effect in leaf.effects] for leaf in leaves
    ]
    effects = np.moveaxis(np.array(by_leaf, dtype=float), -1, 0)
    arm, action_columns = nan_argmax(model.sign * effects[0]), []
    if wanted.actions or model.prices_by_row:
        decisions = [decision_for(model, leaf) for leaf in leaves]
        arm = np.array([model.arms.index(decision.arm) - 1 for decision in decisions])
        actions_and_arms = [
            (decision.action, decision.arm if decision.gain else None) for decision in decisions
        ]
        gains = [list(vars(decision.gain or Interval()).values()) for decision in decisions]
        action_columns = [
            *np.array(actions_and_arms, dtype=object).T,
            *np.array(gains, dtype=float).T,
        ]
        if _has_best_depths(model):
            depths = [(decision.best_depth or Interval()).estimate for decision in decisions]
            action_columns.append(np.array(depths, dtype=float).round(2).clip(0))
    offer_columns = () if wanted.offers is None else [np.arange(len(leaves), dtype=float)]
    columns = [
        *wanted.of_effects(effects, arm),
        *(action_columns if wanted.actions else ()),
        *offer_columns,
    ]
    if not wanted.has_reasons:
        return columns
    reasons = np.array([leaf.withheld for leaf in leaves], dtype=object)
    return _with_reasons(wanted.names(model), columns, reasons)


def offer_column_sql(model: FittedModel, rule: OfferRule, name: str, dialect: str) -> str:
    """Return the SQL expression that gives each row one of a policy's columns."""
    if isinstance(model, Forest):
        raise InputError("A forest has no segments to write as SQL. Use transform, or fit a tree.")
    is_withheld = [bool(model.nodes[index].withheld) for index in model.segment_ids()]
    by_segment = segment_sql(model, dialect, np.where(is_withheld, np.nan, range(len(is_withheld))))
    outside = dict.fromkeys((NO_OVERLAP, UNSEEN_VALUE))
    group = in_scope_sql(model, dialect, by_segment, outside, is_text=False)
    columns = OfferSql(rule, dialect_named(dialect), group).columns()
    if name not in columns:
        raise InputError(f"This policy adds no column {name!r}. {suggestion(name, columns)}")
    if not rule.draws.ids and (rule.draws_offers or name == RANK):
        raise InputError("This policy draws rows, and SQL needs their id for that. Set id.")
    return columns[name]


def offers_sql(model: FittedModel, rule: OfferRule, dialect: str) -> str:
    """Return a policy's columns as the list of a SELECT. Without an id, it has no rank."""
    names = [name for name in offer_names(rule) if name != RANK or rule.draws.ids]
    quoted = dialect_named(dialect).name
    return ",\n".join(f"{offer_column_sql(model, rule, n, dialect)} AS {quoted(n)}" for n in names)


def column_sql(model: FittedModel, name: str, dialect: str) -> str:
    """Return the SQL expression that gives each row the added column `name`."""
    by_segment = segment_sql(model, dialect, _segment_column(model, name))
    if name != REASON and not when_withheld(name):
        return by_segment
    value = when_withheld(name).get("value")
    values = {reason: reason if name == REASON else value for reason in (NO_OVERLAP, UNSEEN_VALUE)}
    return in_scope_sql(model, dialect, by_segment, values, is_text=name in TEXTS)


def _segment_column(model: FittedModel, name: str) -> Array | None:
    """Return the values [segment] of the added column `name`, or None for `hor_segment`."""
    columns: dict[str, Array | None] = {}
    for wanted in (
        RequestedColumns(actions=True),
        RequestedColumns(all_arms=True),
        RequestedColumns(intervals=True),
    ):
        columns |= zip(wanted.names(model), segment_columns(model, wanted), strict=True)
    columns[SEGMENT] = None
    if name not in columns:
        raise InputError(f"Scoring adds no column {name!r}. {suggestion(name, columns)}")
    return columns[name]


@dataclass(frozen=True)
class _RowEstimator:
    """Predicts rows' effects or gains from one ensemble, with intervals if those are wanted."""

    ensemble: Ensemble
    intervals: RowIntervals | None

    @classmethod
    def of(
        cls, forest: Forest, ensemble: Ensemble, with_intervals: bool, picks_best: bool = False
    ) -> Self:
        if not with_intervals:
            return cls(ensemble, None)
        if not forest.has_intervals:
            raise InputError(
                f"Intervals need at least {FEWEST_BAGS * BAG_TREES} trees that grew in bags, and "
                f"this forest has {len(forest.trees) * (forest.bagging.trees > 1)}. Fit it again "
                "with enough trees."
            )
        return cls(ensemble, RowIntervals.of(ensemble, forest, picks_best))

    def __call__(self, bins: Array) -> Array:
        """Return [1 or 3, row, treated arm]: the estimates, then any intervals' low and high ends.

        `bins` are the rows' binned features. The values are on the natural scale.
        """
        estimates = self.intervals(bins) if self.intervals else self.ensemble.values(bins)[None]
        return self.ensemble.equation.natural(estimates)


@dataclass(frozen=True)
class ForestColumns:
    """Computes a forest's added columns for rows, in process or on Spark's executors."""

    wanted: RequestedColumns
    names: list[str]
    arms: tuple[str, ...]  # the control first
    sign: int
    effects: _RowEstimator
    gains: _RowEstimator | None = None  # set if the gains choose each row's arm
    banding: Banding | None = None
    withheld: tuple[str | None, ...] = ()  # by band
    # For a forest that ranks no better than chance: the one arm, and the action, offer and reason
    # columns, that all rows get.
    overall: tuple[int | None, list[Array]] = (None, [])

    @classmethod
    def of(cls, forest: Forest, wanted: RequestedColumns, needs_intervals: bool = True) -> Self:
        """Prepare the ensembles that the wanted columns need.

        Without `needs_intervals`, too few trees take their actions from the gains' signs.
        """
        ensemble = ensemble_of(forest)
        effects = _RowEstimator.of(forest, ensemble, wanted.intervals)
        effects_only = cls(wanted, wanted.names(forest), forest.arms, forest.sign, effects)
        chooses_arm = wanted.actions or (forest.prices_by_row and len(forest.arms) > 2)
        if not chooses_arm and wanted.offers is None:
            return effects_only
        gain_ensemble, grouping = gain_ensemble_of(forest), grouping_of(forest)
        if not isinstance(grouping, ForestBands):
            arm = forest.arms.index(decision_for(forest, forest.nodes[0]).arm) - 1
            overall_columns = segment_columns(
                forest, replace(wanted, all_arms=False, intervals=False)
            )[1:]
            return replace(effects_only, overall=(arm if chooses_arm else None, overall_columns))
        with_intervals = (wanted.actions and needs_intervals) or forest.has_intervals
        gains = partial(_RowEstimator.of, forest, gain_ensemble, with_intervals, picks_best=True)
        return replace(
            effects_only,
            gains=gains() if chooses_arm else None,
            banding=grouping.banding,
            withheld=grouping.withheld,
        )

    def __call__(self, table: pa.Table) -> dict[str, Array]:
        """Return the added columns as arrays [row], by name."""
        return self.of_bins(self.effects.ensemble.bins(table))

    def of_bins(self, bins: Array) -> dict[str, Array]:
        """Return the added columns of rows with these bins [feature, row]."""
        wanted, (overall_arm, overall_columns) = self.wanted, self.overall
        effects, rows = self.effects(bins), bins.shape[1]
        policy_columns = [column.repeat(rows) for column in overall_columns]
        arm = nan_argmax(self.sign * effects[0])
        arm = arm if overall_arm is None else np.full_like(arm, overall_arm)
        if self.gains:
            arm, verdict = choose(gains := self.gains(bins))
            texts = np.array(VERDICTS, object)[verdict], np.array(self.arms[1:], object)[arm]
            ends = np.broadcast_to(_of_arm(gains, arm), (3, rows))
            policy_columns += [*texts, *ends] if wanted.actions else []
        names = self.names
        columns = [*wanted.of_effects(effects, arm), *policy_columns]
        if self.banding and wanted.has_reasons:
            reasons = np.full(rows, None, dtype=object)
            if wanted.offers is not None or any(self.withheld):
                band = self.banding.assign(self.banding.arm_means(bins))
                columns += [] if wanted.offers is None else [band.astype(float)]
                reasons = np.array(self.withheld, dtype=object)[band]
            columns = _with_reasons(names, columns, reasons)
        return dict(zip(names, columns, strict=True))


@dataclass(frozen=True)
class InScope:
    """Withholds the actions of the rows that a model cannot speak for."""

    scope: Scope
    features: list[Feature]

    def leaves_out_any(self, table: pa.Table) -> bool:
        return any(rows.any() for rows in self.scope.outside(self.features, table).values())

    def __call__(self, table: pa.Table, columns: dict[str, Array]) -> dict[str, Array]:
        for reason, rows in (
            self.scope.outside(self.features, table).items() if REASON in columns else ()
        ):
            columns = withhold(columns, reason, rows) if rows.any() else columns
        return columns


def appended_batches(
    forest: ForestColumns, in_scope: InScope, names: list[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield each batch with its columns named `names`, and a forest's scores added."""
    for batch in batches:
        table = pa.table(batch.columns, names=names)
        added = in_scope(table, forest(table))
        columns = [*batch.columns, *map(as_arrow, added, added.values())]
        yield pa.record_batch(columns, names=[*names, *added])
