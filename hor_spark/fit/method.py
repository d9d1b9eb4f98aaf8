"""Putting a fit's parts together: its effect, its knowledge of unbought rows and its variance.

Later steps ask the parts, or their traits such as `is_ratio`, and never for their names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hor_spark.designs.base import Design, WeakInstrument
from hor_spark.designs.choice import NOTHING_KNOWN, design_named
from hor_spark.errors import InputError, raise_all
from hor_spark.model.diagnostics import Diagnostics, Remarks, ValueLayout, remark
from hor_spark.model.forest import Forest
from hor_spark.model.pricings import pricing_under
from hor_spark.options import FitOptions, ReadOptions
from hor_spark.options.conflicts import conflicts
from hor_spark.options.fit import UNBOUGHT
from hor_spark.stats.books import ArmValues, CentredValues, ValueEstimator
from hor_spark.stats.effects.base import Effect
from hor_spark.stats.effects.registry import EFFECTS, OF_ANY_OUTCOME, effect_under
from hor_spark.tree.forest.ensemble import Ensemble
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Clustered, Independent, Variance

if TYPE_CHECKING:
    from hor_spark.fit.encoding import Encoding


@dataclass(frozen=True)
class Method:
    """The parts of one fit."""

    options: FitOptions
    effect: Effect  # it reads the tables that `design` has rows counted into
    design: Design
    variance: Variance

    @property
    def rule(self) -> SplitRule:
        return SplitRule(self.effect, self.options)

    def stored_options(self) -> dict[str, Any]:
        """Return the options as a model keeps them: those that can change its content."""
        stored = self.options.model_dump(mode="json", exclude={"engine", *ReadOptions.names()})
        return stored | {"unbought": self.design.name}


def checked_options(given: Mapping[str, Any]) -> FitOptions:
    """Return a fit's options, or raise every conflict that shows before any row is read."""
    options = FitOptions.parse(given)
    design = design_named(options.unbought)
    options = options.with_defaults(design.defaults(options))
    effect = effect_under(vars(options))
    options = options.with_defaults(effect.defaults())
    problems = conflicts(options) + effect.conflicts(options)
    stated = [name for name in options.OF_EVIDENCE if options.stated().get(name)]
    problems += [_not_its_own(name) for name in stated if name not in design.parameters]
    problems += design.conflicts(options) if options.unbought else design.misfits(options)
    raise_all(problems)
    return options


def _not_its_own(option: str) -> str:
    owners = [repr(name) for name in UNBOUGHT if option in design_named(name).parameters]
    uses = [f"unbought={' or '.join(owners)}"] if owners else []
    if option in design_named(None).parameters:
        uses.append("a treatment that is known on every row")
    said = f"{option} is for {', or '.join(uses)}."
    if option == "treated_share":
        return f"{said} To narrow the ranges of an ambiguous fit, set share."
    return said


def after_declining(options: FitOptions, declined: WeakInstrument) -> tuple[FitOptions, Remarks]:
    """Return the options of the fit that knows nothing of unbought rows, and why it stands in."""
    if options.trees:
        raise InputError(f"{declined} A forest needs an estimate; a tree would give ranges.")
    kept = {k: v for k, v in options.stated().items() if k not in options.OF_EVIDENCE}
    effect, dose = (
        effect_under(vars(options)),
        design_named(options.unbought).dose_column(options),
    )
    if effect.is_dosed and dose == options.treatment:
        raise InputError(f"{declined} A yes/no treatment would at least get ranges.")
    if effect.numeric_outcome:
        kept = {k: v for k, v in kept.items() if k not in ("effect", "min_difference")}
    fallback = checked_options(kept | {"unbought": NOTHING_KNOWN, "cluster": options.cluster})
    note = f"{declined} So this is the paper's robust tree, with ranges in place of estimates."
    return fallback, remark([note], Diagnostics(instrument=declined.report))


def offers() -> list[str]:
    """Return a note from each kind of knowledge that a visit table is enough for."""
    return [note for name in UNBOUGHT if (note := design_named(name).on_visit_tables)]


def assemble(options: FitOptions, encoding: "Encoding") -> Method:
    """Return the parts that the options and the rows call for."""
    options = options.for_cells(encoding.smallest_cell)
    weighted = bool(options.weight or options.confounders)
    named = effect_under(vars(options)).for_arms(len(encoding.arms))
    named = named.under(pricing_under(vars(options), encoding.arms))
    named = named.configured(options.continuity, weighted, encoding.coding.origin)
    design = encoding.design
    effect = design.completing(named, options)
    return Method(options, effect, design, _variance(options.cluster))


def book_under(
    stored: Mapping[str, Any], arms: Sequence[str], layout: ValueLayout
) -> ValueEstimator:
    """Return the book that reads tables of this layout, at the options' prices."""
    pricing = pricing_under(stored, arms)
    if layout.ratios:
        return CentredValues(pricing=pricing, kinds=layout.kinds, ratios=layout.ratios)
    options, plain = FitOptions.model_construct(**stored), EFFECTS[OF_ANY_OUTCOME]
    of_means = design_named(options.unbought).completing(plain.with_weights(True), options)
    return ArmValues(pricing=pricing, kinds=layout.kinds, of_means=of_means)


def ensemble_of(forest: Forest) -> Ensemble:
    """Return the forest with the effect that reads its leaves, as they were counted."""
    stored = FitOptions.model_construct(**forest.options)
    effect = design_named(stored.unbought).completing(forest.effect, stored)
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
