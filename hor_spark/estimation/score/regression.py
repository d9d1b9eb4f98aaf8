"""The terms of a rate model beside its treatment: fixed effects and controls.

`within`, `strata` and each categorical confounder are fixed effects. The other confounders are
controls, with one coefficient in each node. Those are fitted together with θ, and then partialled
out of the doses (Frisch, Waugh and Lovell), so that all later tables hold the treatment alone.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.keys import column_keys
from hor_spark.errors import InputError
from hor_spark.estimation.score.moments import applied, diagonal
from hor_spark.estimation.score.poisson import Poisson, Score
from hor_spark.estimation.score.rate_model import Controls, Doses, RateModel
from hor_spark.model.values import floats, kind_of, parts_of
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, Cells, divide

_MOST_CONTROLS = 20  # each row adds to a sum for every pair of them
# Variances below are in units of the squared range. The ridge leaves alone a control that the
# other terms explain, and a dose with less variance than `_FLAT` is itself explained by them.
_RIDGE, _FLAT = 1e-9, 1e-7
# The fit goes on until a step moves the rows' log rates by this much less than θ's tolerance.
_STRICTER = 20


@dataclass(frozen=True)
class RegressionColumns:
    """The `ColumnReader` that adds the keys `groups` [fixed effect, row] and `controls`."""

    fixed_effects: tuple[tuple[str, ...], ...]  # the columns of each, with those of `within` first
    controls: tuple[str, ...]

    @classmethod
    def of(cls, options: FitOptions, schema: pa.Schema) -> Self:
        categorical = [
            n for n in options.confounders if kind_of(schema.field(n).type) == "category"
        ]
        controls = tuple(name for name in options.confounders if name not in categorical)
        if len(controls) > _MOST_CONTROLS:
            raise InputError(
                f"A regression takes up to {_MOST_CONTROLS} numeric confounders, and not "
                f"{len(controls)}. Store a set of 0/1 columns as one column of text."
            )
        others = [options.strata] * bool(options.strata) + [(name,) for name in categorical]
        return cls((*map(parts_of, options.within), *others), controls)

    @property
    def columns(self) -> list[str]:
        return [*(name for names in self.fixed_effects for name in names), *self.controls]

    def __call__(self, chunk: pa.Table, block: Block) -> Block:
        groups = [column_keys(chunk, names) for names in self.fixed_effects]
        controls = [floats(chunk[name]) for name in self.controls]
        return block.with_columns(
            groups=np.array(groups) if groups else None,
            controls=np.array(controls) if controls else None,
        )


class ControlRanges(NamedTuple):
    """The lowest and highest value of each control, as arrays [control, 1]."""

    low: Array
    high: Array

    @classmethod
    def of(cls, blocks: Blocks) -> Self:
        lows, highs = np.swapaxes(blocks.gather(_ends), 0, 1)
        return cls(lows.min(axis=0)[:, None], highs.max(axis=0)[:, None])

    def scaled(self, span: float, block: Block) -> Array:
        """Return the controls [control, row], each stretched to a range of `span` around 0."""
        return (divide(block["controls"] - self.low, self.high - self.low, 0.5) - 0.5) * span


def _ends(block: Block) -> Array:
    return np.array([block["controls"].min(axis=1), block["controls"].max(axis=1)])


def _stacked(doses: Doses, controls: Doses, block: Block) -> Array:
    return np.vstack([doses(block), controls(block)])


@dataclass(frozen=True, kw_only=True)
class JointModel(RateModel):
    """A rate model whose `doses` are the treatment's, followed by the controls."""

    of_treatment: RateModel
    control_values: Doses

    @classmethod
    def of(cls, start: RateModel, ranges: ControlRanges) -> Self:
        """Return the model that starts as `start` does, with no effect of any control."""
        values, zeros = partial(ranges.scaled, start.span), np.zeros((1, len(ranges.low)))
        factor, slopes, centre = start.parts(start.parameters)
        return cls(
            Poisson(start.equation.doses + len(ranges.low)),
            partial(_stacked, start.doses, values),
            start.span,
            start.largest_outcome,
            np.hstack([factor, slopes, zeros, centre, zeros]),
            of_treatment=start,
            control_values=values,
        )

    def _information(self, score: Score) -> Array:
        """Return the terms' covariance under the fitted means, with the ridge."""
        return score.variance + _RIDGE * self.span**2 * np.eye(self.equation.doses)

    def _step(self, score: Score) -> Array:
        """Return Newton's step [node, term]. A long one is shortened, since rates grow faster."""
        step = applied(np.linalg.inv(self._information(score)), score.observed - score.centre)
        length = np.maximum(np.abs(step).max(axis=-1, keepdims=True) * self.span, 1)
        return np.asarray(step * (1 + np.log(length)) / length)

    def refitted(self, parameters: Array, cells: Cells) -> Array:
        score = self.equation.score(cells)
        step, (factor, slopes, centre) = self._step(score), self.parts(parameters)
        log_change = (slopes * score.centre - step * applied(score.variance, step) / 2).sum(axis=-1)
        factor = factor * (score.factor * np.exp(np.clip(log_change, -300, 300)))[:, None]
        return np.hstack([factor, slopes + step, centre + score.centre])

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        score, doses = self.equation.score(cells), self.of_treatment.equation.doses
        step = self._step(score)
        moved = np.sqrt(np.abs(step * applied(score.variance, step)).sum(axis=-1, keepdims=True))
        size = np.maximum(np.abs(step[:, :doses]) * self.span, _STRICTER * moved)
        inflation = diagonal(np.linalg.inv(self._information(score)))[:, :doses] * self.span**2
        varies = inflation < 1 / _FLAT
        error = np.sqrt(divide(inflation, score.outcomes[:, None], 0.0))
        return np.where(varies, size, np.nan), error * varies

    def partialled(self, leaves: list[int], cells: Cells) -> RateModel:
        """Return the same fit as a model of the treatment alone, from the `leaves`' tables."""
        doses = self.of_treatment.equation.doses
        information = self._information(self.equation.score(cells))
        factor, slopes, centre = self.parts(self.parameters)
        projection = np.zeros((len(factor), doses, self.equation.doses - doses))
        projection[leaves] = information[:, :doses, doses:] @ np.linalg.inv(
            information[:, doses:, doses:]
        )
        through_doses = np.einsum("nd,ndk->nk", slopes[:, :doses], projection)
        return replace(
            self.of_treatment,
            parameters=np.hstack([factor, slopes[:, :doses], centre[:, :doses]]),
            groups=self.groups,
            slots=self.slots,
            controls=Controls(
                self.control_values,
                slopes[:, doses:] + through_doses,
                centre[:, doses:],
                projection,
            ),
        )
