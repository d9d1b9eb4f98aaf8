"""A faster split search for many unweighted rows with a dose and a yes/no outcome.

The range of doses is cut into eight equal stretches. For each, the rows are counted and the first
three powers of their dose are summed. These tallies do not depend on any estimate, so a node's are
its parent's minus its sibling's. The driver replaces each cell by two weighted rows with the same
sums of powers (Gaussian quadrature), and counts those at the node's own estimate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hor_spark.engine.block import Block, cell_code
from hor_spark.engine.histograms import RowCounter, Subtracting
from hor_spark.engine.products import Products
from hor_spark.engine.statistics import Terms, weight_and_outcome
from hor_spark.estimation.score.leaves import AtNodeEstimates
from hor_spark.estimation.score.poisson import KnownDose
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, divide

FEWEST_ROWS = 500_000  # with fewer, the driver's share of the work outweighs the saving
_STRETCHES = 8  # equal intervals of the dose; narrower ones make the quadrature more exact
_POWERS = ((), (1,), (2,), (3,))  # the moments 0 to 3, which determine a two-point quadrature
_ZERO_VARIANCE = 1e-8  # a variance, in stretches squared, that rounding alone may give
_MOST_ERROR = 0.25  # the quadrature error allowed in the worst case, in standard errors


@dataclass(frozen=True)
class _Stretches:
    """The `RowModel` whose one term is a row's position within its stretch, from −1/2 to 1/2."""

    low: float
    width: float
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return (0.5,)

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        return (self._position(block) - 0.5 - self.of(block))[None]

    def _position(self, block: Block) -> Array:
        return (block["dose"] - self.low) / self.width

    def of(self, block: Block) -> Array:
        """Return each row's stretch."""
        return np.minimum(self._position(block).astype(np.uint8), _STRETCHES - 1)


@dataclass(frozen=True, kw_only=True)
class _Powers(Products):
    """Sums of powers of that position, in tables whose arm axis holds the stretches."""

    model: _Stretches

    def cells(self, block: Block) -> Array:
        return cell_code(0, self.model.of(block), _STRETCHES, block.bought)


def can_tally(counter: RowCounter, model: RateModel, cells: Cells) -> bool:
    """Return whether `TalliedCounts` applies: many rows, a dose, yes/no outcomes, no other term.

    The caller must check that the rows have no weights and no exposure. `cells` is the table of all
    rows, counted by `counter` at `model`.
    """
    statistics = counter.statistics
    is_yes_no = model.largest_outcome == 1 and np.isclose(
        model.equation.score(cells).outcomes, cells[..., 1, 0].sum(), rtol=1e-9
    )
    return (
        bool(is_yes_no)
        and isinstance(model.equation, KnownDose)
        and not (model.groups or model.controls)
        and statistics.terms is weight_and_outcome
        and statistics.rows >= FEWEST_ROWS
    )


class TalliedCounts(AtNodeEstimates):
    """The grower's `Counts`, computed from tallies.

    A level of the tree with a slope too steep for the quadrature is counted row by row instead.
    """

    def __init__(self, counter: RowCounter, model: RateModel, low: float, purchases: int) -> None:
        super().__init__(counter, model)
        self._rate_model = model
        self._stretches = _Stretches(low, model.span / _STRETCHES)
        plain = replace(counter.statistics.plain(), arms=_STRETCHES, moments=_POWERS)
        powers = _Powers(**vars(plain), model=self._stretches, is_coarse=True)
        self._tallies = Subtracting(replace(counter, statistics=powers))
        # Quadrature moves a node's step by at most |θ·width|³·√purchases/48 standard errors.
        self._steepest = (48 * _MOST_ERROR / purchases**0.5) ** (1 / 3) / self._stretches.width

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        model = self._rate_model.at(self.parameters(router))
        if np.abs(model.slopes[list(nodes)]).max() > self._steepest:
            yield from super().histograms(router, nodes, features)
            return
        node_parameters = iter(model.parameters[list(nodes)])
        for batch in self._tallies.histograms(router, nodes, features):
            yield np.array(
                [self._table(tally, model.at(next(node_parameters)[None])) for tally in batch]
            )

    def _table(self, tally: Array, model: RateModel) -> Cells:
        """Return a node's table at the model, from its tally [..., 1, stretch, outcome, power]."""
        positions, rows = _two_points(np.moveaxis(tally, (-1, -3), (0, 1)).copy())
        stretch = np.arange(_STRETCHES)[:, None, None]
        dose = self._stretches.low + (stretch + 0.5 + positions) * self._stretches.width
        bought = np.tile([0, 1], dose.size // 2)
        stand_ins = Block(
            cell=bought, bins=np.empty((0, dose.size)), columns={"dose": dose.ravel()}
        )
        terms = model.terms(stand_ins, (1.0, bought), None)
        sums = []
        for moment in model.equation.moments:
            products = rows.ravel()
            for term in np.repeat(np.arange(len(moment)), moment):
                products = products * terms[term]
            # A table's two arms are the lower and the upper half of the stretches.
            by_arm = products.reshape(2, _STRETCHES, *tally.shape[:-3], 2).sum(axis=1)
            sums.append(by_arm if any(moment) else np.rint(by_arm))
        return np.moveaxis(np.array(sums), (0, 1), (-1, -3))


def _two_points(powers: Array) -> tuple[Array, Array]:
    """Return the two-point Gaussian quadrature that matches each cell's sums of powers 0 to 3.

    The results are the points' positions and their numbers of rows, both [stretch, 2, cell].
    """
    rows, *sums = powers.reshape(len(_POWERS), _STRETCHES, 1, -1)
    mean, second, third = (divide(total, rows, 0.0) for total in sums)
    variance = np.where(second - mean**2 > _ZERO_VARIANCE, second - mean**2, 0)
    shift = np.clip(divide(third - mean * (3 * second - 2 * mean**2), 2 * variance, 0.0), -0.5, 0.5)
    half_gap = np.sqrt(shift**2 + variance)
    side = np.array([[-1], [1]])
    return mean + shift + side * half_gap, rows * (1 - side * divide(shift, half_gap, 0.0)) / 2
