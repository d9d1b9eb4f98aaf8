"""From a table on either engine to packed blocks: all that comes before a tree grows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hor_spark.engine.base import Block, Source
from hor_spark.engine.census import Census, CensusTaker, RoleColumns
from hor_spark.engine.draws import Part, hold_out
from hor_spark.engine.histograms import Counter
from hor_spark.engine.staging import RowStager, lacking
from hor_spark.engine.statistics import Statistics, logged_probability
from hor_spark.errors import InputError, raise_all
from hor_spark.fit.columns import feature_kinds, with_recorded_roles
from hor_spark.fit.design import Design, read_design
from hor_spark.fit.features import confounder_bins, fix_bins, stray_text
from hor_spark.model.bins import Feature
from hor_spark.model.records import as_plain
from hor_spark.model.roles import recorded_roles
from hor_spark.model.values import Kind, kind_of
from hor_spark.options import FitOptions, ReadOptions
from hor_spark.options.conflicts import robust_only, unknown_treatment_conflicts
from hor_spark.progress import log, step
from hor_spark.side_models import sample
from hor_spark.stats.completed import Audited, Untargeted
from hor_spark.stats.effects.registry import effect_named
from hor_spark.tree.rule import SplitRule
from hor_spark.weighting import diagnostics as weight_checks
from hor_spark.weighting.weigher import LARGEST_WEIGHT, assign_folds

_LARGEST_NODE = 256 << 20  # bytes of one node's histogram


@dataclass
class Prepared:
    """A fit's rows, and the notes and diagnostics that it has gathered so far."""

    design: Design
    features: tuple[Feature, ...]
    rule: SplitRule
    all_rows: Counter
    notes: list[str]
    diagnostics: dict[str, Any]

    @property
    def options(self) -> FitOptions:
        return self.rule.options

    def searching(self, first_resample: int) -> Counter:
        """Counts the rows that choose the splits."""
        part = Part(
            "search" if self.options.holdout else "count", first_resample, self.options.seed
        )
        return replace(self.all_rows, part=part)

    def estimating(self) -> Counter:
        """Counts the rows that effects and intervals come from."""
        return replace(self.all_rows, part=Part("held" if self.options.holdout else "count"))

    def note(self, *notes: str) -> None:
        for note in notes:
            log.warning("%s", note)
            self.notes.append(note)

    def record(self) -> dict[str, Any]:
        """The fields that every fitted model has, but for its nodes."""
        settings = self.options.model_dump(mode="json", exclude={"engine", *ReadOptions.names()})
        return {
            "options": settings | {"unbought": self.design.unbought},
            "arms": self.design.arms,
            "features": self.features,
            "left_out": self.design.left_out,
            "notes": tuple(self.notes),
            "diagnostics": self.diagnostics,
        }


@contextmanager
def prepared(
    source: Source,
    options: FitOptions,
    robust: bool | None,
    fixed: tuple[Feature, ...] | None = None,
    adapt: Callable[[Census | None], FitOptions] | None = None,
) -> Iterator[Prepared]:
    """`robust=None` lets the data decide between the plain and the robust tree.

    An evaluation passes the model's `fixed` features, and may `adapt` its options to the census.
    """
    recorded = recorded_roles(source.schema)
    if fixed is None:
        options = with_recorded_roles(options, recorded, source.schema.names)
    kinds = feature_kinds(options, source.schema)
    others = {name: kind_of(source.schema.field(name).type) for name in options.confounders}
    kinds = kinds if fixed is None else {}
    binned = {name: kind for name, kind in others.items() if kind} | kinds
    roles = _role_columns(options)
    with step("Checking treatments and outcomes"):
        census = source.census(CensusTaker(roles))
        options = adapt(census) if adapt else options
        design, roles = read_design(census, options, robust), _role_columns(options)
    raise_all(_design_conflicts(design, options))
    options = options.for_cells(design.smallest_cell)

    # Adapting may have brought in a reference column.
    if adapt:
        feature_kinds(options, source.schema)
    stager = RowStager(
        design, roles, binned, _key_columns(options, design, list(binned)), fixed or ()
    )
    with step("Reading and packing rows"):
        blocks, summaries = source.stage(stager.columns, stager)
    try:
        features, notes = (
            _fix_features(kinds, summaries, options.max_bins) if fixed is None else (fixed, [])
        )
        confounders = [confounder_bins(n, binned[n], summaries[n]) for n in options.confounders]
        sketched = (*features, *confounders) if fixed is None else tuple(confounders)
        weighted = bool(options.weight or options.confounders)
        effect = effect_named(options.effect, options.continuity, weighted, design.origin)
        if design.unbought == "audit":
            effect = Audited(effect, weighted=weighted)
        elif options.treated_share:
            effect = Untargeted(effect, options.treated_share, weighted=weighted)
        width = max((feature.size for feature in features), default=1)
        counter = Counter(blocks, _statistics(design, options, effect.moments), width)
        fit = Prepared(design, features, SplitRule(effect, options), counter, [], {})
        if recorded:
            fit.notes, fit.diagnostics = list(recorded.notes), {"audit": as_plain(recorded.funnel)}
        if design.evidence:
            fit.diagnostics["audited"] = design.evidence
        fit.note(*design.notes, *_lacking(summaries, roles), *notes)
        _check_size(counter, len(features))
        blocks.pack(sketched, list(_random_steps(options)))
        if options.confounders:
            _weigh(fit, confounders)
        yield fit
    finally:
        blocks.release()


def _role_columns(options: FitOptions) -> RoleColumns:
    assert options.treatment and options.outcome
    probabilities = {"score_column": options.score_column, "reference": options.reference_column}
    return RoleColumns(
        treatment=options.treatment,
        outcome=options.outcome,
        numeric_outcome=options.effect == "difference",
        count=options.count,
        weight=options.weight,
        strata=options.strata,
        cluster=options.cluster,
        amounts=options.amounts,
        probabilities={role: name for role, name in probabilities.items() if name},
    )


def _design_conflicts(design: Design, options: FitOptions) -> list[str]:
    if design.unbought:
        return unknown_treatment_conflicts(options, design.unbought)
    found = robust_only(options, "Here the treatment of unbought rows is known.")
    if design.fractional and options.confounders:
        found.append("confounders need each row's arm, and this treatment is only a probability.")
    return found


def _key_columns(options: FitOptions, design: Design, binned: list[str]) -> tuple[str, ...] | None:
    """What a row's own key hashes: columns, () for its position, or None if it needs no key."""
    learns_score = design.ambiguous and (not options.score_column or options.compare_imputations)
    pool = design.purchases if learns_score else design.rows if options.confounders else 0
    draws = options.holdout or options.stability or options.trees or options.confounders
    if pool <= sample.SAMPLE_ROWS and (options.cluster or not draws):
        return None
    if options.id or options.cluster:
        return options.id or (*options.cluster, *binned)
    log.warning(
        "Random choices follow the rows' positions, so another order or partitioning gives a "
        "slightly different model. Set id or cluster to prevent that."
    )
    return ()


def _lacking(summaries: dict[str, Any], roles: RoleColumns) -> list[str]:
    for role, name in roles.probabilities.items():
        if rows := summaries[lacking(role)].total:
            raise InputError(
                f"{role} {name!r} is missing on {rows:,} unbought rows. Each of them needs one."
            )
    if roles.cluster and (rows := summaries[lacking("cluster")].total):
        return [f"A cluster is missing {rows:,} times. Those rows count as one cluster."]
    return []


def _fix_features(
    kinds: dict[str, Kind], sketches: dict[str, Any], max_bins: int
) -> tuple[tuple[Feature, ...], list[str]]:
    """The usable features, and notes on the others."""
    features, notes = [], []
    for name, kind in kinds.items():
        if (stray := stray_text(sketches[name])) is not None:
            notes.append(
                f"{name!r} holds {stray!r} among its numbers, so it is read as categories. If that "
                "means unknown, leave it empty."
            )
        found = fix_bins(name, kind, sketches[name], max_bins)
        if isinstance(found, str):
            notes.append(f"Left out the feature {name!r}: {found}.")
        else:
            features.append(found)
    if not features:
        notes.append("No usable feature is left, so no split was tried.")
    return tuple(features), notes


def _statistics(design: Design, options: FitOptions, moments: Any) -> Statistics:
    weight = design.extremes.get("weight", (1.0, 1.0))[1]
    return Statistics(
        arms=design.arm_places,
        rows=design.rows,
        strata=max(len(design.strata), 1),
        moments=moments,
        largest_weight=weight * (LARGEST_WEIGHT if options.confounders else 1),
        largest_value=max(abs(end - design.origin) for end in design.extremes.get("outcome", [1])),
        treated=logged_probability if design.fractional else None,
    )


def _check_size(counter: Counter, columns: int) -> None:
    size = 8 * columns * counter.width * int(np.prod(counter.statistics.raw_shape))
    if size > _LARGEST_NODE:
        raise InputError(
            f"One node's histogram would take {size >> 20:,} MB, and the limit is "
            f"{_LARGEST_NODE >> 20}. Use fewer features, bins, arms or strata."
        )


def _random_steps(options: FitOptions) -> Iterator[Callable[[Block], Block]]:
    if options.confounders:
        yield partial(assign_folds, options.seed)
    if options.holdout:
        yield partial(hold_out, options.holdout, options.seed)


def _weigh(fit: Prepared, confounders: Sequence[Feature]) -> None:
    with step("Learning propensity weights"):
        from hor_spark.weighting.setup import weigh

        places = np.arange(len(confounders), dtype=np.int32) + len(fit.features)
        counter = replace(fit.all_rows, width=max(column.size for column in confounders))
        report = weigh(counter, confounders, places, fit.design.arms, fit.options.seed)
    fit.diagnostics["weights"] = report
    fit.note(*weight_checks.warnings(report))
