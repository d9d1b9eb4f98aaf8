"""What the two kinds of knowledge with an instrument share: all but where the reading is from."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.designs.base import Examined, Growth, WeakInstrument
from hor_spark.designs.hidden import Hidden
from hor_spark.designs.instrumented.centring import Centring, RowCentring, centre, group_table
from hor_spark.designs.instrumented.entries import Tallying, ranges_for
from hor_spark.designs.instrumented.estimation import Estimation, OfDoses, OfMoney
from hor_spark.designs.instrumented.findings import Measured, centred_in_leaves, centred_terms
from hor_spark.designs.instrumented.timeline import FIRST_MARK, NOW, Marks
from hor_spark.engine.base import Parts, Source
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.profile import Label
from hor_spark.engine.statistics import Terms
from hor_spark.errors import InputError, listing
from hor_spark.estimation.estimates import Findings
from hor_spark.estimation.money.values import CentredValues
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.instrumented import STRONG, Instrumented
from hor_spark.estimation.score.instrumented_dose import InstrumentedDose
from hor_spark.estimation.tables.ratios import RiskRatio
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostics, InstrumentReport, remark
from hor_spark.model.effects import EFFECTS, RISK_RATIO
from hor_spark.model.roles import DEPTH_COLUMN
from hor_spark.model.router import Router
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import divide
from hor_spark.stats.equation import Equation
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.large_clusters import temper
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance

_ARMS, _NO_EFFECT = ("0", "1"), (1.0,)


@dataclass(frozen=True)
class WithInstrument(Hidden):
    """Estimates where the readings say enough about the discounts, and else a refusal."""

    estimation: Estimation | None = None  # once the rows are examined

    what: ClassVar[str]  # the readings, at the start of a sentence
    needs: ClassVar[str]  # what would make them strong, as a sentence
    may_fall: ClassVar[bool]  # a higher reading may mean fewer discounts
    reads_marks: ClassVar[bool]  # a reading can tell a dose and its band, beside "discounted"

    def defaults(self, options: FitOptions) -> dict[str, object]:
        effect = EFFECTS[options.effect]
        if effect.dose and effect.dose.of_price:
            return {"depth": DEPTH_COLUMN}
        return {"effect": RISK_RATIO.name}

    def dose_column(self, options: FitOptions) -> str | None:
        return options.depth or options.treatment

    def read(self, pairs: Pairs, options: FitOptions) -> Treatments:
        if EFFECTS[options.effect].dose:
            name, bought = self.dose_column(options), {label for label, y in pairs if y}
            if len(bought - {None}) == 1:
                raise InputError(
                    f"{name!r} is {'never' if '0' in bought else 'always'} above 0 on the "
                    "purchases that have it. It must be 0 at full price, and more with a discount."
                )
        return super().read(pairs, options)

    def completing(self, effect: Equation, options: FitOptions) -> Equation:
        if dose := options.estimand.dose:
            return InstrumentedDose(effect, sign=-1.0 if dose.of_price else 1.0)
        if options.estimand.is_money:
            pricing = pricing_under(vars(options), _ARMS)
            return CentredValues(pricing=pricing, kinds=pricing.kinds, ratios=_NO_EFFECT)
        return Instrumented(effect)

    def centred_for_money(
        self, counter: RowCounter, router: Router | None
    ) -> tuple[RowCounter, tuple[float, ...]]:
        counter = replace(counter, statistics=counter.statistics.plain())
        return centred_in_leaves(counter, router) if router else counter, _NO_EFFECT

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        if EFFECTS[options.effect].dose:
            return "it compares treated rows with untreated ones, and a dose has neither"
        return super().obstacle_to_targeting(options)

    def suits(self, unbought: set[Label]) -> bool:
        return None in unbought or len(unbought) == 1  # one value stands for "unknown" too

    def doubts(self, options: FitOptions, schema: pa.Schema) -> list[str]:
        """Return notes on how its columns were read."""
        return []

    @abstractmethod
    def take_readings(
        self, rows: PackedRows, options: FitOptions, marks: Marks | None
    ) -> PackedRows:
        """Return the rows with readings from 0 to 1, and with their units, groups and periods."""

    def checked(
        self,
        report: InstrumentReport,
        entries: Parts,
        centring: Centring,
        ratio: float,
        options: FitOptions,
        source: Source,
    ) -> InstrumentReport:
        """Return the report on usable readings, with whatever else they can be checked by."""
        return report

    def examine(
        self, rows: PackedRows, rule: SplitRule, variance: Variance, source: Source
    ) -> Examined:
        options, estimation = rule.options, _estimation(rows, rule, self.reads_marks)
        marks = estimation.marks()
        rows = self.take_readings(rows, options, marks)
        entries = rows.all.blocks.derive(Tallying(ranges_for(rows.total), rows.total))
        try:
            with step("Centring the readings"):
                if not (found := centre(entries)):
                    raise WeakInstrument(
                        InstrumentReport.declined(0.0, 0.0, "No row has a reading.")
                    )
                centring, sides = found
                sign = -1 if self.may_fall and sides.sum() < 0 else 1
                rows = _centred(rows, entries, centring, sign, FIRST_MARK if marks else NOW)
            with step("Checking the readings"):
                rows, overall, estimation = estimation.of_all(rows, rule, variance)
                report = self._report(overall)
                if not report.usable:
                    raise WeakInstrument(report)
                ratio = float(
                    divide(sign * sides[1], sign * sides[0], 1.0) if marks else overall.sides.ratio
                )
                report = self.checked(report, entries, centring, ratio, options, source)
        finally:
            entries.release()
        remarks = remark(
            self.doubts(options, source.schema) + self._notes(overall, options),
            Diagnostics(instrument=report),
        )
        return Examined(rows, replace(self, estimation=estimation), remarks)

    def _report(self, overall: Measured) -> InstrumentReport:
        coverage = float(overall.sides.rows / tables.rows(overall.cells))
        if overall.strength >= STRONG:
            return InstrumentReport(usable=True, strength=overall.strength, coverage=coverage)
        reason = (
            f"{self.what} say too little about the discounts: {coverage:.0%} of rows have one, and "
            f"their strength is {overall.strength:.1f} where an estimate needs {STRONG:g}. "
            + self.needs
        )
        return InstrumentReport.declined(overall.strength, coverage, reason)

    def _notes(self, overall: Measured, options: FitOptions) -> list[str]:
        said = []
        if unread := round(float(tables.rows(overall.cells) - overall.sides.rows)):
            said.append(
                f"{unread:,} rows have no reading. They are scored, and count in the segments' "
                "sizes, but have no part in any estimate."
            )
        if options.cluster and overall.ratios()[2] == np.inf:
            said.append(
                f"The interval is open because a few values of {' or '.join(options.cluster)} hold "
                "most of the evidence. Rows without a value count as one: if they are guests, "
                "leave the customer out of cluster."
            )
        if unused := [name for name in options.AMBIGUOUS_ONLY if name in options.model_fields_set]:
            said.append(
                f"{listing(unused)} would only have applied had the readings been too weak."
            )
        return said

    def grow(self, rows: PackedRows, rule: SplitRule, variance: Variance) -> Growth:
        assert self.estimation
        counter = rows.searching()
        if variance.split_test(counter, rule) and temper(rows.all, self.estimation.information()):
            counter = counter.summing(terms=_tempered_terms)
        growing = self.estimation.grow(rows, counter, rule, variance)
        with step("Estimating effects"):
            return Growth(growing, self.findings(growing, rows, rule, variance))

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        assert self.estimation
        return self.estimation.findings(growing, rows, rule, variance)


def _estimation(rows: PackedRows, rule: SplitRule, reads_marks: bool) -> Estimation:
    if isinstance(rule.equation, CentredValues):
        return OfMoney(Instrumented(RiskRatio()), book=rule.equation)
    assert isinstance(rule.equation, Instrumented)
    if isinstance(rule.equation, InstrumentedDose):
        return OfDoses.of(rows, rule.equation, rule.options.estimand, reads_marks)
    return Estimation(rule.equation)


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


def _tempered_terms(block: Block) -> Terms:
    baseline, centred = centred_terms(block)
    return baseline, centred * block["down_weight"]
