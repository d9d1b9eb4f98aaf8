"""Putting a fit's parts together: its effect, its knowledge of unbought rows and its variance.

Later steps ask the parts, or their traits such as `is_ratio`, and never for their names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hor_spark.designs.base import Design, WeakInstrument
from hor_spark.designs.choice import NOTHING_KNOWN, design_named
from hor_spark.designs.options import checked_options
from hor_spark.errors import InputError
from hor_spark.estimation.equations import equation_of
from hor_spark.estimation.money.values import ArmValues, CentredValues, ValueEstimator
from hor_spark.estimation.tables.differences import Difference
from hor_spark.fit.encoding import Encoding
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostics, Remarks, ValueLayout, remark
from hor_spark.model.forest import Forest
from hor_spark.options import FitOptions, ReadOptions
from hor_spark.options.fit import UNBOUGHT
from hor_spark.stats.equation import Equation, Settings
from hor_spark.tree.forest.ensemble import Ensemble
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Clustered, Independent, Variance


@dataclass(frozen=True)
class Method:
    """The parts of one fit."""

    options: FitOptions
    equation: Equation  # it reads the tables that `design` has rows counted into
    design: Design
    variance: Variance

    @property
    def rule(self) -> SplitRule:
        return SplitRule(self.equation, self.options)

    def stored_options(self) -> dict[str, Any]:
        """Return the options as a model keeps them: those that can change its content."""
        stored = self.options.model_dump(mode="json", exclude={"engine", *ReadOptions.names()})
        return stored | {"unbought": self.design.name}


def after_declining(options: FitOptions, declined: WeakInstrument) -> tuple[FitOptions, Remarks]:
    """Return the options of the fit that knows nothing of unbought rows, and why it stands in."""
    if options.trees:
        raise InputError(f"{declined} A forest needs an estimate; a tree would give ranges.")
    kept = {k: v for k, v in options.stated().items() if k not in options.OF_EVIDENCE}
    effect, dose = (
        options.estimand,
        design_named(options.unbought).dose_column(options),
    )
    if effect.dose and dose == options.treatment:
        raise InputError(f"{declined} A yes/no treatment would at least get ranges.")
    if effect.numeric_outcome:
        kept = {k: v for k, v in kept.items() if k not in ("effect", "min_difference")}
    fallback = checked_options(kept | {"unbought": NOTHING_KNOWN, "cluster": options.cluster})
    note = f"{declined} So this is the paper's robust tree, with ranges in place of estimates."
    return fallback, remark([note], Diagnostics(instrument=declined.report))


def offers() -> list[str]:
    """Return a note from each kind of knowledge that a visit table is enough for."""
    return [note for name in UNBOUGHT if (note := design_named(name).on_visit_tables)]


def assemble(options: FitOptions, encoding: Encoding) -> Method:
    """Return the parts that the options and the rows call for."""
    options = options.for_cells(encoding.smallest_cell)
    weighted = bool(options.weight or options.confounders)
    effect, pricing = options.estimand, pricing_under(vars(options), encoding.arms)
    origin, arms = encoding.coding.origin, len(encoding.arms)
    named = equation_of(
        effect, Settings(arms, effect.is_ratio, pricing, options.continuity, weighted, origin)
    )
    design = encoding.design
    return Method(options, design.completing(named, options), design, _variance(options.cluster))


def book_under(
    stored: Mapping[str, Any], arms: Sequence[str], layout: ValueLayout
) -> ValueEstimator:
    """Return the book that reads tables of this layout, at the options' prices."""
    pricing = pricing_under(stored, arms)
    if layout.ratios:
        return CentredValues(pricing=pricing, kinds=layout.kinds, ratios=layout.ratios)
    options, plain = FitOptions.model_construct(**stored), Difference()
    of_means = design_named(options.unbought).completing(plain.with_weights(True), options)
    return ArmValues(pricing=pricing, kinds=layout.kinds, of_means=of_means)


def ensemble_of(forest: Forest) -> Ensemble:
    """Return the forest with the effect that reads its leaves, as they were counted."""
    stored = FitOptions.model_construct(**forest.options)
    effect = design_named(stored.unbought).completing(
        equation_of(
            forest.effect, Settings(len(forest.arms), forest.effect.is_ratio, forest.pricing)
        ),
        stored,
    )
    if len(effect.linear) != forest.cell_shape[-1]:
        raise InputError("This forest is damaged: its leaves do not fit its effect.")
    return Ensemble.of(forest, effect)


def money_ensemble_of(forest: Forest) -> Ensemble:
    """Return the forest with the book that gives its rows their gains."""
    book = book_under(forest.options, forest.arms, forest.row_money().layout)
    router, shares = forest.flat_money()
    if book.terms != shares.shape[-1]:
        raise InputError("This forest is damaged: its leaves do not fit its prices.")
    return Ensemble(router, shares, book, forest.features)


def assumption(stored: Mapping[str, Any]) -> str:
    """Return what a model with these stored options rests on, in words an analyst can repeat."""
    design, variance = design_named(stored["unbought"]), _variance(stored["cluster"])
    return f"{design.assumption(stored)} {variance.assumption()}"


def _variance(cluster: Sequence[str]) -> Variance:
    return Clustered(tuple(cluster)) if cluster else Independent()
