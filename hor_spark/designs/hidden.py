"""The base class of the designs in which only purchases are sure to show their discount."""

from collections import Counter

import numpy as np

from hor_spark.designs.arms import (
    Pairs,
    Treatments,
    require_purchases,
    require_treated_purchases,
    yes_no_arms,
)
from hor_spark.designs.base import Design
from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.profile import Label
from hor_spark.errors import InputError, listing
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation


class Hidden(Design):
    """A design with a yes/no treatment that is known on purchases and hidden on unbought rows.

    Unbought rows are all counted in arm 0, unless a subclass knows more about them.
    """

    hides_treatments = True

    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        treatments = self._read_labels(
            {label for label, outcome in pairs if outcome}, pairs, options
        )
        ignored = sum(n for (label, outcome), n in pairs.items() if label and not outcome)
        if ignored:
            diagnostics.add("treatments_ignored", rows=ignored)
        return treatments

    def suits(self, unbought: set[Label]) -> bool:
        return unbought == {None}

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        return "with strata it needs every row's treatment" if options.strata else None

    def rows_compared(self, equation: Equation, cells: Cells, arm: int) -> Array:
        return tables.rows(cells)  # there is no third arm

    def rows_that_show_shares(self, counts: Array) -> Array:
        return np.zeros(len(counts))

    def _read_labels(self, used: set[Label], pairs: Pairs, options: FitOptions) -> Treatments:
        """Map the `used` labels to the arms "0" and "1", dropping purchases with no treatment.

        Raises `InputError` unless the labels are yes/no and both arms have purchases.
        """
        name = repr(options.treatment)
        kept = Counter({pair: rows for pair, rows in pairs.items() if pair != (None, 1)})
        require_purchases(kept, options)
        labels = sorted(label for label in used if label is not None)
        if not (yes_no := yes_no_arms(labels, options)):
            raise InputError(
                f"The robust fit needs a yes/no treatment on bought rows; {name} holds "
                f"{listing(labels, 6)}."
            )
        arms, arm_of = yes_no
        if arms[0] != "0":
            raise InputError("The robust fit needs 1 to mean discounted, so control must be 0.")
        treatments = Treatments(arms, ArmCoding(len(arms), arm_of, {}, other_unbought=0), kept)
        require_treated_purchases(treatments, options)
        if not treatments.by_arm()[0, 1]:
            raise InputError(
                f"Every purchase was discounted ({name} is 1 on all bought rows), so there is no "
                "undiscounted purchase to compare with."
            )
        return treatments
