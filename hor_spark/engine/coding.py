"""Maps a row's treatment, outcome and stratum to its cell in the count table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hor_spark.engine.block import cell_code
from hor_spark.engine.keys import column_keys
from hor_spark.engine.profile import Label, RoleColumns, above, dose_values, labelled
from hor_spark.stats.cells import Array

LEFT_OUT = -1  # the arm index of a row that the fit does not use


@dataclass(frozen=True)
class ArmCoding:
    """Maps a treatment's label to an arm index, separately for bought and unbought rows.

    A bought row with an unlisted label is left out, and an unbought one goes to `other_unbought`.
    """

    places: int  # the length of the arm axis
    of_bought: Mapping[Label, int]
    of_unbought: Mapping[Label, int]
    other_unbought: int = LEFT_OUT

    def place(self, treatment: pa.ChunkedArray, bought: Array) -> Array:
        """Return each row's arm index, or `LEFT_OUT`."""
        codes, labels = labelled(treatment)
        by_outcome = [
            (self.of_unbought.get(label, self.other_unbought), self.of_bought.get(label, LEFT_OUT))
            for label in labels
        ]
        return np.array(by_outcome, np.int32).ravel().take(2 * codes + bought)


@dataclass(frozen=True)
class CellCoding:
    """The part of a fit's design that executors need to put each row in its cell."""

    arms: ArmCoding
    strata: Array  # their keys, sorted; empty without strata
    origin: float  # subtracted from a numeric outcome before it is summed
    fractional: bool  # the treatment is a probability
    dose_cut: float = 0.0  # rows with a higher dose are in arm 1

    def cells(self, chunk: pa.Table, roles: RoleColumns, outcome: Array) -> tuple[Array, Array]:
        """Return each row's cell code, and a mask of the rows with a known arm and outcome."""
        bought = outcome != 0
        if roles.dose:
            treatment = above(dose_values(chunk, roles), self.dose_cut)
        else:
            treatment = roles.arm_labels(chunk)
        arm = self.arms.place(treatment, bought)
        stratum = self.strata.searchsorted(column_keys(chunk, roles.strata)) if roles.strata else 0
        known = (arm != LEFT_OUT) & ~np.isnan(outcome)
        return cell_code(stratum, arm, self.arms.places, bought), known
