"""An audit: someone looked up the discounts of a random sample of the unbought rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hor_spark.designs.arms import Pairs, Treatments
from hor_spark.designs.hidden import Hidden
from hor_spark.designs.known import random_assignment
from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.profile import Label
from hor_spark.errors import InputError
from hor_spark.estimation.tables.completed import Completed
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.reports import AuditSample
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.equation import Equation

_UNAUDITED = 2  # the index of the unaudited unbought rows on the arm axis, after the two arms


class Audit(Hidden):
    """The treatment is known on the purchases and on the audited rows, and null on the others."""

    name = "audit"
    measures_switching = True

    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        treatments = self._read_labels({label for label, _ in pairs}, pairs, options)
        sample = _sample(treatments, options)
        diagnostics.report(audited=sample)
        arm_of = treatments.coding.of_bought
        coding = ArmCoding(_UNAUDITED + 1, arm_of, arm_of, other_unbought=_UNAUDITED)
        return replace(treatments, coding=coding)

    def equation_for(self, equation: Equation, options: FitOptions) -> Equation:
        return Audited(equation, weighted=equation.weighted)

    def assumption(self, options: Mapping[str, Any]) -> str:
        return (
            "This assumes that the audited visits are a random sample of the unbought ones. "
            + random_assignment(options)
        )

    def suits(self, unbought: set[Label]) -> bool:
        return None in unbought and len(unbought) > 1

    def rows_that_show_shares(self, counts: Array) -> Array:
        return counts[..., 0].sum(axis=-1)


def _sample(treatments: Treatments, options: FitOptions) -> AuditSample:
    """Return the audit's size and discounted share. Raise unless it has rows of both arms."""
    rows = treatments.by_arm()
    audited = rows[0, 0] + rows[1, 0]
    if not (rows[0, 0] and rows[1, 0]):
        raise InputError(
            f"unbought='audit' needs unbought rows with and without a discount. "
            f"{options.treatment!r} is known on {audited:,} unbought rows, and 1 on {rows[1, 0]:,}."
        )
    return AuditSample(audited, audited + rows[None, 0], rows[1, 0] / audited)


@dataclass(frozen=True)
class Audited(Completed):
    """The equation of an audit: it scales the audited unbought rows up to all unbought rows.

    If 1 in 10 was audited, each arm's unbought count is multiplied by 10, and so is what those
    rows' siblings sold. An odds ratio is not changed by that.
    """

    @property
    def ignores_rate(self) -> bool:
        return self.base.ignores_rate

    def _sizes(self, sums: Array) -> tuple[Array, Array]:
        """Return the totals of audited and of unaudited unbought rows, each [..., 1, 1]."""
        unbought = sums[..., 0, 0].sum(axis=-2, keepdims=True)
        audited = unbought[..., :_UNAUDITED].sum(axis=-1, keepdims=True)
        return audited, unbought[..., _UNAUDITED:]

    def completed(self, sums: Array) -> Array:
        audited, unaudited = self._sizes(sums)
        full = sums[..., :_UNAUDITED, :, :].copy()
        full[..., 0, :] *= 1 + divide(unaudited, audited)[..., None]
        return full

    def adjusted(self, cells: Cells) -> Cells:
        known, unaudited = np.split(cells, [_UNAUDITED], axis=-3)
        return np.concatenate([self.base.adjusted(known), unaudited], axis=-3)

    def support(self, cells: Cells) -> Array:
        return tables.counts(cells)[..., :_UNAUDITED, :].min(axis=-1)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.arm_rows(cells)[..., :_UNAUDITED]

    def _chain(self, sums: Array, slopes: Array) -> Array:
        audited, unaudited = self._sizes(sums)
        scale = 1 + divide(unaudited, audited, 0.0)
        unbought = slopes[..., 0, :]
        scaled_part = (unbought * sums[..., :_UNAUDITED, 0, :]).sum(axis=-1)
        per_row = divide(scaled_part.sum(axis=(-2, -1), keepdims=True), audited, 0.0)
        gradient = np.zeros_like(sums)
        gradient[..., :_UNAUDITED, :, :] = slopes
        gradient[..., :_UNAUDITED, 0, :] = unbought * scale[..., None]
        gradient[..., :_UNAUDITED, 0, 0] -= per_row * (scale - 1)
        gradient[..., _UNAUDITED:, 0, 0] = per_row
        return gradient


DESIGN = Audit()
