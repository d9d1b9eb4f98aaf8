"""Untargeted discounts: a known share of all rows had one, whoever looked at what."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.designs.hidden import Hidden
from hor_spark.errors import InputError
from hor_spark.estimation.tables.completed import Completed
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation


class KnownShare(Hidden):
    """The treatment is known on the purchases, and `treated_share` gives that of the others."""

    name = "untargeted"

    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        treatments, share = super().read(pairs, options, diagnostics), _share(options)
        rows = treatments.by_arm()
        low, high = rows[1, 1] / rows.total(), 1 - rows[0, 1] / rows.total()
        if not (low < share < high or options.weight):
            raise InputError(
                f"treated_share={share:g} cannot be true. The purchases alone put it between "
                f"{low:.3g} and {high:.3g}."
            )
        return treatments

    def equation_for(self, equation: Equation, options: FitOptions) -> Equation:
        return Untargeted(equation, _share(options), weighted=equation.weighted)

    def assumption(self, options: Mapping[str, Any]) -> str:
        return (
            f"This assumes that {options['treated_share']:.1%} of visits were discounted, "
            "whoever looked at what. If discounts were targeted, segments and effects are wrong."
        )


def _share(options: FitOptions) -> float:
    assert options.treated_share
    return options.treated_share


@dataclass(frozen=True)
class Untargeted(Completed):
    """The equation for a known treated `share`, which is taken to hold in every node.

    The observed table has all unbought rows in arm 0. The completed table gives each arm its share
    of all rows, less its purchases, as unbought rows.
    """

    share: float

    def completed(self, sums: Array) -> Array:
        size = sums[..., 0].sum(axis=(-2, -1))[..., None]
        unbought = size * [1 - self.share, self.share] - sums[..., 1, 0]
        full = sums.copy()
        # More purchases than an arm has rows: the assumption fails here, so there is no estimate.
        full[..., 0, 0] = np.where((unbought > 0).all(axis=-1, keepdims=True), unbought, np.nan)
        return full

    def adjusted(self, cells: Cells) -> Cells:
        evened = cells.copy()  # only the unbought rows' total matters, and both arms are present
        evened[..., 0, :] = cells[..., 0, :].mean(axis=-2, keepdims=True)
        return self.base.adjusted(evened)

    def support(self, cells: Cells) -> Array:
        counts = np.nan_to_num(self.completed(cells[..., :1]))
        return self.base.support(counts)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells)[..., None] * [1 - self.share, self.share]

    def _chain(self, sums: Array, slopes: Array) -> Array:
        unbought = slopes[..., 0, 0]
        gradient = slopes.copy()
        gradient[..., 0, 0] = 0
        gradient[..., 1, 0] -= unbought
        gradient[..., 0] += (unbought @ [1 - self.share, self.share])[..., None, None]
        return gradient


DESIGN = KnownShare()
