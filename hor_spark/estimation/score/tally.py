"""A quicker search for many rows that tell nothing but a dose and a yes or no.

Such rows are tallied by stretch of the dose, with its first three powers. No estimate enters those
sums, so a node's follow from its parent's and its sibling's. The driver replaces each cell by two
weighted rows with the same powers (Gauss's rule), and counts those at the node's own estimate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hor_spark.engine.block import Block, cell_code
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import Products
from hor_spark.engine.statistics import Terms, own_terms
from hor_spark.engine.subtraction import Subtracting
from hor_spark.estimation.score.poisson import KnownDose
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.estimation.score.search import AtNodeEstimates
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, divide

FEWEST_ROWS = 500_000  # with fewer, the driver's share of the work outweighs the saving
_STRETCHES, _POWERS = 8, ((), (1,), (2,), (3,))
_NO_SPREAD = 1e-8  # a variance, in stretches squared, that rounding alone may give
_MOST_ERROR = 0.25  # in standard errors, with the doses placed as badly as they can be


@dataclass(frozen=True)
class _Stretches:
    """The `RowModel` whose one term is a row's place inside its stretch, from −1/2 to 1/2."""

    low: float
    width: float
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return (0.5,)

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        return (self._place(block) - 0.5 - self.of(block))[None]

    def _place(self, block: Block) -> Array:
        return (block["dose"] - self.low) / self.width

    def of(self, block: Block) -> Array:
        """Return each row's stretch."""
        return np.minimum(self._place(block).astype(np.uint8), _STRETCHES - 1)


@dataclass(frozen=True, kw_only=True)
class _Powers(Products):
    """Its tables have a stretch in the place of an arm."""

    model: _Stretches

    def cells(self, block: Block) -> Array:
        return cell_code(0, self.model.of(block), _STRETCHES, block.bought)


def can_tally(counter: RowCounter, model: RateModel, cells: Cells) -> bool:
    """Return whether the rows can be tallied, if they have no weights and no exposure.

    `cells` is their table at `model`, which `counter` counts at.
    """
    statistics = counter.statistics
    is_yes_no = model.largest_outcome == 1 and np.isclose(
        model.equation.score(cells).outcomes, cells[..., 1, 0].sum(), rtol=1e-9
    )
    return (
        bool(is_yes_no)
        and isinstance(model.equation, KnownDose)
        and model.groups is None
        and statistics.terms is own_terms
        and statistics.rows >= FEWEST_ROWS
    )


class TalliedCounts(AtNodeEstimates):
    """Levels whose slopes are too steep for Gauss's rule are counted row by row."""

    def __init__(self, counter: RowCounter, model: RateModel, low: float, purchases: int) -> None:
        super().__init__(counter, model)
        self._rates, self._stretches = model, _Stretches(low, model.span / _STRETCHES)
        plain = replace(counter.statistics.plain(), arms=_STRETCHES, moments=_POWERS)
        powers = _Powers(**vars(plain), model=self._stretches, is_coarse=True)
        self._tallies = Subtracting(replace(counter, statistics=powers))
        # The rule moves a node's step by at most |ψ·width|³·√purchases/48 standard errors.
        self._steepest = (48 * _MOST_ERROR / purchases**0.5) ** (1 / 3) / self._stretches.width

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        model = self._rates.at(self.parameters(router))
        if np.abs(model.slopes[list(nodes)]).max() > self._steepest:
            yield from super().histograms(router, nodes, features)
            return
        waiting = iter(model.parameters[list(nodes)])
        for batch in self._tallies.histograms(router, nodes, features):
            yield np.array([self._table(own, model.at(next(waiting)[None])) for own in batch])

    def _table(self, tally: Array, model: RateModel) -> Cells:
        """Return a node's table at the model, from its tally [..., 1, stretch, outcome, power]."""
        places, rows = _two_points(np.moveaxis(tally, (-1, -3), (0, 1)).copy())
        stretch = np.arange(_STRETCHES)[:, None, None]
        dose = self._stretches.low + (stretch + 0.5 + places) * self._stretches.width
        bought = np.tile([0, 1], dose.size // 2)
        stand_ins = Block(
            cell=bought, bins=np.empty((0, dose.size)), columns={"dose": dose.ravel()}
        )
        terms, found = model.terms(stand_ins, (1.0, bought), None), []
        for moment in model.equation.moments:
            added = rows.ravel()
            for term in np.repeat(np.arange(len(moment)), moment):
                added = added * terms[term]
            # A table's two arms are the lower and the upper half of the stretches.
            by_arm = added.reshape(2, _STRETCHES, *tally.shape[:-3], 2).sum(axis=1)
            found.append(by_arm if any(moment) else np.rint(by_arm))
        return np.moveaxis(np.array(found), (0, 1), (-1, -3))


def _two_points(powers: Array) -> tuple[Array, Array]:
    """Return places [stretch, 2, cell], and the rows at each, that have these sums of powers."""
    rows, *sums = powers.reshape(len(_POWERS), _STRETCHES, 1, -1)
    mean, second, third = (divide(own, rows, 0.0) for own in sums)
    variance = np.where(second - mean**2 > _NO_SPREAD, second - mean**2, 0)
    lean = np.clip(divide(third - mean * (3 * second - 2 * mean**2), 2 * variance, 0.0), -0.5, 0.5)
    reach, side = np.sqrt(lean**2 + variance), np.array([[-1], [1]])
    return mean + lean + side * reach, rows * (1 - side * divide(lean, reach, 0.0)) / 2
