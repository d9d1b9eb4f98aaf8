"""The steps that the designs `witness` and `instrument` share, once rows have an instrument."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.designs.base import WeakInstrument
from hor_spark.designs.hidden import Hidden
from hor_spark.designs.instrumented.absorbing import (
    AbsorbedEffects,
    RowAbsorber,
    absorb_fixed_effects,
    group_table,
)
from hor_spark.designs.instrumented.entries import EntryAggregation
from hor_spark.designs.instrumented.timeline import FIRST_MARK, NOW, Marks
from hor_spark.engine.base import Parts, Source
from hor_spark.engine.block import Block
from hor_spark.engine.profile import Label
from hor_spark.engine.ranges import ranges_for
from hor_spark.errors import InputError
from hor_spark.estimation.depth.bands import Bands, scaled_dose
from hor_spark.estimation.estimator import Estimator, Problem
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.hidden_dose import witness_doses
from hor_spark.estimation.score.instrument_estimator import (
    InstrumentDose,
    InstrumentEstimator,
    InstrumentProfit,
)
from hor_spark.estimation.score.instrument_fit import InstrumentFit
from hor_spark.estimation.score.instrumented import Instrumented, InstrumentedDose
from hor_spark.estimation.score.leaf_centring import centred_terms
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.effects import EFFECTS, RISK_RATIO, DoseScale
from hor_spark.model.reports import InstrumentReport
from hor_spark.model.roles import DEPTH_COLUMN
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import divide
from hor_spark.stats.equation import Equation
from hor_spark.stats.fieller import STRONG

_DEEPEST = 0.97  # if most discounts seem deeper than 97%, `depth` is probably not a log ratio
_NEGLIGIBLE = 0.01  # of the purchase rate: rows with a lower baseline hardly weigh in any sum


class WithInstrument(Hidden):
    """A design that estimates effects by an instrumental variable for the hidden discounts."""

    measures_switching = True
    may_fall: ClassVar[bool]  # a higher value of the instrument may mean fewer discounts
    measures_doses: ClassVar[bool]  # it also measures the dose and its band of depth

    def defaults(self, options: FitOptions) -> dict[str, object]:
        dose = EFFECTS[options.effect].dose
        return {"depth": DEPTH_COLUMN} if dose and dose.of_price else {"effect": RISK_RATIO.name}

    def dose_column(self, options: FitOptions) -> str | None:
        return options.depth or options.treatment

    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        on_purchases = {label for label, outcome in pairs if outcome} - {None}
        if options.estimand.dose and len(on_purchases) == 1:
            raise InputError(
                f"{self.dose_column(options)!r} is {'never' if '0' in on_purchases else 'always'} "
                "above 0 on the purchases that have it. It must be 0 at full price, and more with "
                "a discount."
            )
        return super().read(pairs, options, diagnostics)

    def equation_for(self, equation: Equation, options: FitOptions) -> Equation:
        if dose := options.estimand.dose:
            return InstrumentedDose(equation, sign=_sign(dose))
        if options.estimand.is_money:
            return InstrumentProfit.equation_for(pricing_under(vars(options), ("0", "1")))
        return Instrumented(equation)

    @abstractmethod
    def with_instrument(self, problem: Problem, marks: Marks | None) -> PackedRows:
        """Add the columns `instrument` (from 0 to 1), `product`, `group` and `period` to the rows.

        For a dose, `marks` gives the values of a purchase that serve as further instruments.
        """

    def check_instrument(
        self,
        problem: Problem,
        source: Source,
        entries: Parts,
        absorbed: AbsorbedEffects,
        ratio: float,
    ) -> None:
        """Add this design's validity checks to the report of an instrument that is not weak."""

    def prepare(self, problem: Problem, source: Source) -> Estimator:
        """Build the instrument, absorb its fixed effects, and return the estimator.

        Raises `WeakInstrument` if no row has the instrument, or its strength is below `STRONG`.
        """
        rows, options = problem.rows, problem.options
        dose = options.estimand.dose
        marks = None
        bands = _bands(rows, dose) if dose else None
        if bands is not None and self.measures_doses:
            marks = partial(witness_doses, bands, max(map(abs, rows.extremes["dose"])))
        rows = self.with_instrument(problem, marks)
        entries = rows.all.blocks.derive(EntryAggregation(ranges_for(rows.total), rows.total))
        try:
            with step("Allowing for products and days"):
                if not (solution := absorb_fixed_effects(entries)):
                    raise WeakInstrument(0.0, 0.0)
                absorbed, conditions = solution
                moment_sums = conditions.sides
                sign = -1 if self.may_fall and moment_sums.sum() < 0 else 1
                rows = _with_centred_instrument(
                    rows, entries, absorbed, sign, FIRST_MARK if marks else NOW
                )
            with step("Checking the estimated discounts"):
                estimator = self._estimator(replace(problem, rows=rows), bands)
                root = estimator.root
                coverage = float(root.totals.rows / tables.rows(root.cells))
                if root.strength < STRONG:
                    raise WeakInstrument(root.strength, coverage)
                report = InstrumentReport(usable=True, strength=root.strength, coverage=coverage)
                if earlier := problem.diagnostics.reports.instrument:
                    report = replace(earlier, strength=root.strength, coverage=coverage)
                problem.diagnostics.report(instrument=report)
                ratio = (
                    divide(sign * moment_sums[1], sign * moment_sums[0], 1.0)
                    if marks
                    else root.totals.ratio
                )
                self.check_instrument(problem, source, entries, absorbed, float(ratio))
        finally:
            entries.release()
        checked = problem.diagnostics.reports.instrument
        if checked and checked.draws_visits:
            rows.all.blocks.rewrite(_with_siblings_per_day)
        _note_limits(root, options, problem.diagnostics)
        return estimator

    def _estimator(self, problem: Problem, bands: Bands | None) -> InstrumentEstimator:
        if bands is not None:
            return InstrumentDose.fitted_in_bands(problem, bands, self.measures_doses)
        estimator_class = (
            InstrumentProfit if problem.options.estimand.is_money else InstrumentEstimator
        )
        return estimator_class.fitted(problem)

    def suits(self, unbought: set[Label]) -> bool:
        return None in unbought or len(unbought) == 1  # one value stands for "unknown" too

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        if options.estimand.dose:
            return "it compares treated rows with untreated ones, and a dose has neither"
        return super().obstacle_to_targeting(options)

    def obstacle_to_curves(self, options: FitOptions) -> str | None:
        if options.estimand.is_money:
            return "an instrument's money has no arms whose rows could be added up"
        return None


def _with_siblings_per_day(block: Block) -> Block:
    """Let the siblings of extra visits count too. Without such visits, that only adds noise."""
    return block.with_columns(visit_weight=None)


def _sign(dose: DoseScale) -> float:
    """Return −1 for an elasticity, whose hidden dose is a depth, which rises as the price falls."""
    return -1.0 if dose.of_price else 1.0


def _bands(rows: PackedRows, dose: DoseScale) -> Bands:
    """Return the bands of discount depth. Raise `InputError` if depths look like percentages."""
    extremes = rows.extremes["dose"]
    bands = Bands.of(rows.all, dose, partial(scaled_dose, _sign(dose)), extremes)
    too_deep, discounted = (bands.rows[bands.grid > depth].sum() for depth in (_DEEPEST, 0))
    if dose.of_price and 2 * too_deep > discounted:
        raise InputError(
            f"depth runs up to {extremes[1]:g}, and would put most discounts above {_DEEPEST:.0%}. "
            "It must be log(original/paid), which is 0.105 for 10% off, and not a percentage."
        )
    return bands


def _with_centred_instrument(
    rows: PackedRows, entries: Parts, absorbed: AbsorbedEffects, sign: float, kind: int
) -> PackedRows:
    """Add the baseline μ and the centred instrument w to the blocks.

    Returns the rows with a counter that sums those, in two strata: with and without the instrument.
    """
    blocks = rows.all.blocks
    groups, largest_baseline = group_table(entries, absorbed)
    negligible = _NEGLIGIBLE * rows.purchases / rows.total
    blocks.rewrite(RowAbsorber(absorbed, blocks.share(groups), sign, kind, negligible))
    *_, effects = groups
    counter = rows.all.summing(
        strata=2,
        terms=centred_terms,
        largest_weight=max(1.0, largest_baseline),
        largest_value=1 + np.abs(effects).max() + np.abs(absorbed.effects).max(),
    )
    return replace(rows, all=counter)


def _note_limits(root: InstrumentFit, options: FitOptions, diagnostics: Diagnostics) -> None:
    """Add diagnostics for rows without the instrument, an unbounded interval and unused options."""
    if lacking := round(float(tables.rows(root.cells) - root.totals.rows)):
        diagnostics.add("rows_without_instrument", rows=lacking)
    if options.cluster and root.ratios()[2] == np.inf:
        diagnostics.add("open_interval", cluster=list(options.cluster))
    if unused := options.stated_among(options.AMBIGUOUS_ONLY):
        diagnostics.add("unused_options", options=unused)
