"""The interface of a design: what is known of the treatment, above all on unbought rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import pyarrow as pa

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.engine.base import Source
from hor_spark.engine.profile import Label
from hor_spark.engine.staging import ColumnReader
from hor_spark.estimation.estimator import Estimator, Problem
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.roles import Roles
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation


class WeakInstrument(Exception):
    """Raised when the instrument predicts the treatment too weakly to estimate an effect."""

    def __init__(self, strength: float, coverage: float) -> None:
        super().__init__(strength, coverage)
        self.strength = strength
        self.coverage = coverage  # the share of rows that have the instrument


class Design(ABC):
    """Everything that depends on the option `unbought`, in the order in which a fit needs it.

    A design supplies columns, an equation and an estimator; `fit/sequence.py` runs the fit. Each
    value of the option names a module of this package, which holds its design as `DESIGN`.
    """

    name: ClassVar[str | None]  # the option's value; None where every row's treatment is known
    hides_treatments: ClassVar[bool]  # rows whose treatment is unknown are counted too
    required: ClassVar[tuple[str, ...]] = ()  # the column options that this design needs
    # It can compare the siblings of treated and untreated rows, bought or not.
    measures_switching: ClassVar[bool] = False

    def defaults(self, options: FitOptions) -> dict[str, object]:
        """Return the option defaults that differ under this design, by option name."""
        return {}

    def recorded_columns(self, roles: Roles, names: list[str]) -> dict[str, str]:
        """Return the columns that a visit table with these `names` has for the design's options."""
        return {}

    def dose_column(self, options: FitOptions) -> str | None:
        """Return the column that a slope or an elasticity reads its dose from."""
        return options.treatment

    @abstractmethod
    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        """Return the arms, and how rows are coded into them, from counts by label and outcome.

        Raises `InputError` if the treatment column does not suit this design.
        """

    def equation_for(self, equation: Equation, options: FitOptions) -> Equation:
        """Adapt the `equation` for fully known treatments to this design's count tables."""
        return equation

    def learns_from_purchases(self, options: FitOptions) -> bool:
        """Return whether it trains a model on a sample of purchases, so that rows need keys."""
        return False

    def column_reader(self, options: FitOptions, schema: pa.Schema) -> ColumnReader | None:
        """Return the reader that adds this design's extra columns to the blocks, if it has any."""
        return None

    def prepare(self, problem: Problem, source: Source) -> Estimator:
        """Fit the design's nuisance models and return the estimator. May raise `WeakInstrument`."""
        return Estimator(**vars(problem))

    @abstractmethod
    def assumption(self, options: Mapping[str, Any]) -> str:
        """Return the causal assumption of a model with these stored options, as report text."""

    # The remaining methods serve the evaluation of a model on new data.

    @abstractmethod
    def suits(self, unbought: set[Label]) -> bool:
        """Return whether this design fits a table whose unbought rows have these labels.

        None among the labels stands for a missing treatment.
        """

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        """Return why this design gives neither a Qini curve nor a policy value, or else None."""
        return None

    def obstacle_to_curves(self, options: FitOptions) -> str | None:
        """Return why this design gives no Qini curve even if it can value a policy, or None."""
        return None

    @abstractmethod
    def rows_that_show_shares(self, counts: Array) -> Array:
        """Return the number of rows [group] from which each group's treated share is observed.

        `counts` is [group, arm, outcome]. The result is all rows in an experiment, the audited rows
        in an audit, and 0 where no unbought row shows its treatment.
        """

    @abstractmethod
    def rows_compared(self, equation: Equation, cells: Cells, arm: int) -> Array:
        """Return the number of rows [group] that are in `arm` or in the control."""

    def can_reweight_groups(self, lacking: float) -> bool:
        """Return whether groups of rows can be reweighted to have the same treated share.

        `lacking` is the share of rows in groups that have no treated or no untreated row.
        """
        return False
