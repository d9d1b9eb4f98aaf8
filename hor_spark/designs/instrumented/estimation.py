"""From centred readings to a tree and its effects: of a discount as such, or of its dose."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hor_spark.designs.estimating import grow_tested, node_tables
from hor_spark.designs.instrumented.doses import DoseModel, dose_effects, dose_marks, settled
from hor_spark.designs.instrumented.findings import (
    FromInstrument,
    Measured,
    centred_in_leaves,
    centred_terms,
    measure,
)
from hor_spark.designs.instrumented.timeline import Marks
from hor_spark.designs.rates.bands import Bands, scaled_dose
from hor_spark.designs.rates.findings import RateFindings
from hor_spark.designs.rates.following import Following
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.errors import InputError
from hor_spark.estimation.estimates import Estimates, Findings
from hor_spark.estimation.money.row_amounts import ValueTerms
from hor_spark.estimation.money.values import CentredValues
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.instrumented import Instrumented
from hor_spark.estimation.score.instrumented_dose import InstrumentedDose
from hor_spark.model.effects import Effect
from hor_spark.model.estimates import ArmEffect
from hor_spark.stats.cells import Array
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.large_clusters import Information
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance


@dataclass(frozen=True)
class Estimation:
    """The steps for a discount that is there or not, in the order in which a fit takes them."""

    effect: Instrumented
    overall: Measured | None = None

    def marks(self) -> Marks | None:
        """Return what witnesses should tell beside "discounted"."""
        return None

    def of_all(
        self, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> tuple[PackedRows, Measured, Self]:
        """Return the rows as a tree counts them, their measure, and itself knowing that."""
        (overall,) = measure(GrowingTrees(1), rows.all, self.effect, variance).values()
        return rows, overall, replace(self, overall=overall)

    def information(self) -> Information:
        """Return what a row tells of a typical discount's log ratio."""
        return partial(_information, 1.0)

    def grow(
        self, rows: PackedRows, counter: RowCounter, rule: SplitRule, variance: Variance
    ) -> GrowingTrees:
        return grow_tested(rows, counter, rule, variance)

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        assert self.overall
        if not growing.roots[0].children:
            return FromInstrument({}, self.overall)
        counter = centred_in_leaves(rows.estimating(), growing.router())
        return FromInstrument(measure(growing, counter, self.effect, variance), self.overall)


@dataclass(frozen=True, kw_only=True)
class OfMoney(Estimation):
    """The same steps for a profit. The readings are checked on purchases, and a book is split."""

    book: CentredValues

    def of_all(
        self, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> tuple[PackedRows, Measured, Self]:
        of_purchases = replace(rows, all=rows.all.summing(moments=self.effect.moments))
        _, overall, knowing = super().of_all(of_purchases, rule, variance)
        return replace(rows, all=self._counting(rows, rows.all)), overall, knowing

    def _counting(self, rows: PackedRows, counter: RowCounter) -> RowCounter:
        assert rows.money
        return counting(counter, ValueTerms(self.book, rows.money), self.book.moments)

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        counter = rows.estimating()
        if growing.roots[0].children:
            plain = replace(counter, statistics=counter.statistics.plain())
            counter = self._counting(rows, centred_in_leaves(plain, growing.router()))
        cells = node_tables(growing, counter)
        design_effects = variance.design_effects(growing, counter, rule, cells.__getitem__)
        return Estimates(self.book, rows.arms, cells, design_effects)


@dataclass(frozen=True, kw_only=True)
class OfDoses(Estimation):
    """The same steps for a dose, whose tables are counted again until its estimates settle."""

    model: DoseModel
    bands: Bands
    reads_marks: bool
    of_root: tuple[ArmEffect, ...] = ()

    @classmethod
    def of(
        cls, rows: PackedRows, effect: InstrumentedDose, estimand: Effect, reads_marks: bool
    ) -> Self:
        assert estimand.dose
        doses = rows.extremes["dose"]
        bands = Bands.of(rows.all, estimand.dose, partial(scaled_dose, effect.sign), doses)
        if (
            estimand.dose.of_price
            and 2 * bands.rows[bands.grid > 0.97].sum() > bands.rows[bands.grid > 0].sum()
        ):
            raise InputError(
                f"depth runs up to {doses[1]:g}, and would put most discounts above 97%. It must "
                "be log(original/paid), which is 0.105 for 10% off, and not a percentage."
            )
        largest = max(map(abs, doses))
        model = DoseModel(effect, largest, rows.extremes["outcome"][1], np.zeros((1, 1)))
        return cls(effect, model=model, bands=bands, reads_marks=reads_marks)

    def marks(self) -> Marks | None:
        return (
            partial(dose_marks, self.bands, self.model.largest_dose) if self.reads_marks else None
        )

    def of_all(
        self, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> tuple[PackedRows, Measured, Self]:
        bare = GrowingTrees(1)
        model = settled(bare, rows.all, self.model)
        rows = replace(rows, all=counting(rows.all, model, self.effect.moments))
        measured = measure(bare, rows.all, self.effect, variance)
        (of_root,) = dose_effects(
            bare, measured, rows.all, rows, self.bands, rule.options, self.reads_marks
        ).values()
        overall = measured[bare.roots[0]]
        return rows, overall, replace(self, overall=overall, model=model, of_root=of_root)

    def information(self) -> Information:
        assert self.overall
        # A witness's reading is its dose over the largest, and A/J is one over a typical dose.
        (per_dose,) = self.effect.value_and_slope(self.overall.cells)[1]
        scale = (per_dose * self.model.largest_dose) ** 2 if self.reads_marks else 1.0
        return partial(_information, scale)

    def grow(
        self, rows: PackedRows, counter: RowCounter, rule: SplitRule, variance: Variance
    ) -> GrowingTrees:
        return Following(counter, self.model).grow(rows.features, rule, variance)

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        assert self.overall
        if not growing.roots[0].children:
            return RateFindings({growing.roots[0]: self.overall.cells}, {}, self.of_root)
        counter = centred_in_leaves(rows.estimating(), growing.router())
        counter = counting(counter, settled(growing, counter, self.model), self.effect.moments)
        measured = measure(growing, counter, self.effect, variance)
        effects = dose_effects(
            growing, measured, counter, rows, self.bands, rule.options, self.reads_marks
        )
        cells = {node: own.cells for node, own in measured.items()}
        return RateFindings(cells, effects, self.of_root)


def _information(scale: float, block: Block) -> Array:
    baseline, centred = centred_terms(block)
    return np.asarray(scale * baseline * centred**2)
