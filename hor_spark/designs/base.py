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
    """The instrument says too little in these rows, so nothing is known of the unbought ones."""

    def __init__(self, strength: float, coverage: float) -> None:
        super().__init__(strength, coverage)
        self.strength = strength
        self.coverage = coverage  # the share of rows that have the instrument


class Design(ABC):
    """All that depends on the option `unbought`, in the order in which a fit asks for it.

    A design supplies columns, an equation and an estimator; `fit/sequence.py` runs the fit. Each
    value of the option names a module of this package, which holds its design as `DESIGN`.
    """

    name: ClassVar[str | None]  # the option's value; None where every row's treatment is known
    hides_treatments: ClassVar[bool]  # some rows count in the tables without their treatment
    required: ClassVar[tuple[str, ...]] = ()  # the options that name its own columns

    def defaults(self, options: FitOptions) -> dict[str, object]:
        """Return the options whose defaults it changes."""
        return {}

    def recorded_columns(self, roles: Roles) -> dict[str, str]:
        """Return those of the `required` options that a visit table supplies."""
        return {}

    def dose_column(self, options: FitOptions) -> str | None:
        """Return the column that a slope or an elasticity reads its dose from."""
        return options.treatment

    @abstractmethod
    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        """Return the arms and how rows are coded into them, or raise why no fit makes sense."""

    def equation_for(self, equation: Equation, options: FitOptions) -> Equation:
        """Return the equation for this design's tables, given the one for known treatments."""
        return equation

    def learns_from_purchases(self, options: FitOptions) -> bool:
        """Return whether the fit draws a sample of the purchases, for which rows need keys."""
        return False

    def column_reader(self, options: FitOptions, schema: pa.Schema) -> ColumnReader | None:
        """Return what reads the design's own columns into the blocks, if it has any."""
        return None

    def prepare(self, problem: Problem, source: Source) -> Estimator:
        """Learn the design's nuisances, and return the estimator. May raise `WeakInstrument`."""
        return Estimator(**vars(problem))

    @abstractmethod
    def assumption(self, options: Mapping[str, Any]) -> str:
        """Return what a model with these stored options rests on, in an analyst's words."""

    # What an evaluation on new data asks.

    @abstractmethod
    def suits(self, unbought: set[Label]) -> bool:
        """Return whether it can read a table whose unbought rows have these treatments."""

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        """Return why such rows give no Qini curve and no policy value, if they do not."""
        return None

    def obstacle_to_curves(self, options: FitOptions) -> str | None:
        """Return why such rows give no Qini curve even where they give a policy's value."""
        return None

    @abstractmethod
    def rows_that_show_shares(self, counts: Array) -> Array:
        """Return how many rows show each group's treated share, of counts [group, arm, outcome]."""

    @abstractmethod
    def rows_compared(self, equation: Equation, cells: Cells, arm: int) -> Array:
        """Return each group's rows that had this arm or the control."""

    def can_even_out(self, lacking: float) -> bool:
        """Return whether groups can be reweighted to one treated share.

        `lacking` is the share of rows in groups without treated or without untreated ones.
        """
        return False
