"""What the two designs with an instrument share: all but where the instrument comes from."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.designs.base import WeakInstrument
from hor_spark.designs.hidden import Hidden
from hor_spark.designs.instrumented.absorbing import Centring, RowCentring, centre, group_table
from hor_spark.designs.instrumented.entries import Tallying, ranges_for
from hor_spark.designs.instrumented.timeline import FIRST_MARK, NOW, Marks
from hor_spark.engine.base import Parts, Source
from hor_spark.engine.profile import Label
from hor_spark.errors import InputError
from hor_spark.estimation.depth.bands import Bands, scaled_dose
from hor_spark.estimation.estimator import Estimator, Problem
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.hidden_dose import dose_marks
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

_DEEPEST = 0.97  # a discount. If most are deeper, their column is no logarithm.


class WithInstrument(Hidden):
    """Gives estimates where the instrument says enough about the discounts."""

    may_fall: ClassVar[bool]  # a higher value of the instrument may mean fewer discounts
    tells_doses: ClassVar[bool]  # it can tell a dose and its band, beside "discounted"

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
    def with_instrument(
        self, rows: PackedRows, options: FitOptions, marks: Marks | None
    ) -> PackedRows:
        """Return the rows with an `instrument` from 0 to 1, a `product`, `group` and `period`."""

    def check_instrument(
        self, problem: Problem, source: Source, entries: Parts, centring: Centring, ratio: float
    ) -> None:
        """Add whatever a usable instrument can be checked by to its report."""

    def prepare(self, problem: Problem, source: Source) -> Estimator:
        rows, options = problem.rows, problem.options
        dose, marks = options.estimand.dose, None
        bands = _bands(rows, dose) if dose else None
        if bands is not None and self.tells_doses:
            marks = partial(dose_marks, bands, max(map(abs, rows.extremes["dose"])))
        rows = self.with_instrument(rows, options, marks)
        entries = rows.all.blocks.derive(Tallying(ranges_for(rows.total), rows.total))
        try:
            with step("Centring the readings"):
                if not (centred := centre(entries)):
                    raise WeakInstrument(0.0, 0.0)
                centring, conditions = centred
                sides = conditions.sides
                sign = -1 if self.may_fall and sides.sum() < 0 else 1
                rows = _centred(rows, entries, centring, sign, FIRST_MARK if marks else NOW)
            with step("Checking the readings"):
                estimator = self._estimator(replace(problem, rows=rows), bands)
                root = estimator.root
                coverage = float(root.totals.rows / tables.rows(root.cells))
                if root.strength < STRONG:
                    raise WeakInstrument(root.strength, coverage)
                report = InstrumentReport(usable=True, strength=root.strength, coverage=coverage)
                problem.diagnostics.report(instrument=report)
                ratio = (
                    divide(sign * sides[1], sign * sides[0], 1.0) if marks else root.totals.ratio
                )
                self.check_instrument(problem, source, entries, centring, float(ratio))
        finally:
            entries.release()
        _note_limits(root, options, problem.diagnostics)
        return estimator

    def _estimator(self, problem: Problem, bands: Bands | None) -> InstrumentEstimator:
        if bands is not None:
            return InstrumentDose.fitted_in_bands(problem, bands, self.tells_doses)
        kind = InstrumentProfit if problem.options.estimand.is_money else InstrumentEstimator
        return kind.fitted(problem)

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


def _sign(dose: DoseScale) -> float:
    """Return −1 for an elasticity, whose hidden dose is a depth, which rises as the price falls."""
    return -1.0 if dose.of_price else 1.0


def _bands(rows: PackedRows, dose: DoseScale) -> Bands:
    extremes = rows.extremes["dose"]
    bands = Bands.of(rows.all, dose, partial(scaled_dose, _sign(dose)), extremes)
    too_deep, discounted = (bands.rows[bands.grid > depth].sum() for depth in (_DEEPEST, 0))
    if dose.of_price and 2 * too_deep > discounted:
        raise InputError(
            f"depth runs up to {extremes[1]:g}, and would put most discounts above {_DEEPEST:.0%}. "
            "It must be log(original/paid), which is 0.105 for 10% off, and not a percentage."
        )
    return bands


def _centred(
    rows: PackedRows, entries: Parts, centring: Centring, sign: float, kind: int
) -> PackedRows:
    """Return the rows with their μ and w, and a counter of the instrumented tables."""
    blocks, groups = rows.all.blocks, group_table(entries, centring)
    blocks.rewrite(RowCentring(centring, blocks.share(groups), sign, kind))
    _, factors, effects = groups
    counter = rows.all.summing(
        strata=2,
        terms=centred_terms,
        largest_weight=max(1.0, factors.max() * centring.factors.max()),
        largest_value=1 + np.abs(effects).max() + np.abs(centring.effects).max(),
    )
    return replace(rows, all=counter)


def _note_limits(root: InstrumentFit, options: FitOptions, diagnostics: Diagnostics) -> None:
    if lacking := round(float(tables.rows(root.cells) - root.totals.rows)):
        diagnostics.add("rows_without_instrument", rows=lacking)
    if options.cluster and root.ratios()[2] == np.inf:
        diagnostics.add("open_interval", cluster=list(options.cluster))
    if unused := options.stated_among(options.AMBIGUOUS_ONLY):
        diagnostics.add("unused_options", options=unused)
