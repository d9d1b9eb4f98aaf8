"""The seam for evidence: what is known of the treatment of unbought rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pyarrow as pa

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.designs.estimating import estimate, grow_and_estimate
from hor_spark.engine.base import Source
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.profile import Label
from hor_spark.engine.staging import Evidence
from hor_spark.estimation.estimates import Findings
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.diagnostics import InstrumentReport, Remarks
from hor_spark.model.roles import Roles
from hor_spark.model.router import Router
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Equation
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance


@dataclass(frozen=True)
class Growth:
    """A grown tree with its resamples, and what can be said of its nodes."""

    growing: GrowingTrees
    findings: Findings
    remarks: Remarks = field(default_factory=Remarks)


@dataclass(frozen=True)
class Examined:
    """Rows that are ready to grow on, and the knowledge as it stands after a look at them."""

    rows: PackedRows
    design: "Design"
    remarks: Remarks = field(default_factory=Remarks)


class WeakInstrument(Exception):
    """The evidence proves too weak in these rows, so that nothing is known of the unbought ones."""

    def __init__(self, report: InstrumentReport) -> None:
        super().__init__(report.reason)
        self.report = report


class Design(ABC):
    """All that depends on the option `unbought`, in the order in which a fit asks for it.

    A module of this package holds one as `DESIGN`. The defaults are those of a kind of
    knowledge that gives estimates.
    """

    name: ClassVar[str | None]  # the option's value; None where every row's treatment is known
    hides_treatments: ClassVar[bool]  # some rows count in the tables without their treatment

    gives_ranges: ClassVar[bool] = False  # and no estimates

    # The design.

    required: ClassVar[tuple[str, ...]] = ()  # options that name the columns of its evidence
    on_visit_tables: ClassVar[str] = ""  # a note that offers it where a visit table got ranges

    def defaults(self, options: FitOptions) -> dict[str, object]:
        """Return the options whose defaults it changes."""
        return {}

    def recorded_columns(self, roles: Roles) -> dict[str, str]:
        """Return those of the `required` options that a visit table supplies."""
        return {}

    def dose_column(self, options: FitOptions) -> str | None:
        """Return the column that an effect of a number reads."""
        return options.treatment

    @abstractmethod
    def read(self, pairs: Pairs, options: FitOptions) -> Treatments:
        """Return the arms and how rows are coded into them, or raise why no fit makes sense."""

    def completing(self, effect: Equation, options: FitOptions) -> Equation:
        """Return the effect that reads tables of that coding."""
        return effect

    def learns_from_purchases(self, options: FitOptions) -> bool:
        """Return whether growing draws a sample of the purchases, for which rows need keys."""
        return False

    def evidence(self, options: FitOptions, schema: pa.Schema) -> Evidence | None:
        """Return what reads its own columns into the blocks, if it has any."""
        return None

    # The fit.

    def examine(
        self, rows: PackedRows, rule: SplitRule, variance: Variance, source: Source
    ) -> Examined:
        """Return the packed rows with what the evidence adds to them, or raise `WeakInstrument`."""
        return Examined(rows, self)

    def centred_for_money(
        self, counter: RowCounter, router: Router | None
    ) -> tuple[RowCounter, tuple[float, ...]] | None:
        """Return what a centred book needs, unless the arms' plain means can be compared.

        That is a counter whose rows' own terms are μ and w, and the provisional ratios. `router`
        has the leaves that will be counted, if they are a tree's.
        """
        return None

    def for_forests(self, rows: PackedRows, effect: Equation) -> RowCounter:
        """Return the counter that a forest's trees grow on, for the lean form of the effect."""
        return rows.searching()

    def grow(self, rows: PackedRows, rule: SplitRule, variance: Variance) -> Growth:
        """Return the grown tree, with the splits that do not hold undone."""
        return Growth(*grow_and_estimate(rows, rule, variance))

    @abstractmethod
    def assumption(self, options: Mapping[str, Any]) -> str:
        """Return what a model with these stored options rests on, in an analyst's words."""

    # A model on new data.

    @abstractmethod
    def suits(self, unbought: set[Label]) -> bool:
        """Return whether it can read a table whose unbought rows have these treatments."""

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        """Return what these rows say of the nodes of a tree that was grown on others."""
        return estimate(growing, rows, rule, variance)

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        """Return why such rows give no Qini curve and no policy value, if they do not."""
        return None

    @abstractmethod
    def rows_that_show_shares(self, counts: Array) -> Array:
        """Return how many rows show each group's treated share, of counts [group, arm, outcome]."""
