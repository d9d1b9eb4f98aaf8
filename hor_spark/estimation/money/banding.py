"""A forest's rows in bands: by the arm that gains them most, and by their gain for the cost."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.estimation.money.valuation import Valuation, Valued
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.model.router import by_bin
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import best_place
from hor_spark.tree.forest.bags import Bags
from hor_spark.tree.forest.ensemble import Ensemble, out_of_bag

Edges = tuple[tuple[float, ...], ...]  # for each treated arm


@dataclass(frozen=True)
class Banding:
    """The last band holds the rows without a prediction."""

    ensemble: Ensemble  # its effect is a book
    edges: Edges = ()
    part: Bags | None = None  # with it, only the trees that did not draw a row speak for it

    @property
    def equation(self) -> ValueEquation:
        assert isinstance(self.ensemble.equation, ValueEquation)
        return self.ensemble.equation

    @property
    def size(self) -> int:
        return sum(len(own) + 1 for own in self.edges) + 1

    def arm_means(self, bins: Array) -> Array:
        """Return the rows' predicted [row, treated arm, side, kind]."""
        return self.ensemble.applied(self.equation.arm_means, bins)

    def with_edges(self, arm_means: Array, bands: int) -> Self:
        """Return it with about that many even bands of these rows. Break-even is always an edge."""
        (arm, merit), edges = self._merit(arm_means), []
        for own in range(arm_means.shape[1]):
            merits = merit[(arm == own) & ~np.isnan(merit)]
            found = [0.0]
            for side in (merits[merits <= 0], merits[merits > 0]):
                parts = round(bands * len(side) / len(merit))
                if parts > 1:
                    inner = np.quantile(side, np.arange(1, parts) / parts)
                    found += [float(f"{edge:.6g}") for edge in inner]
            edges.append(tuple(sorted(set(found))))
        return replace(self, edges=tuple(edges))

    def assign(self, arm_means: Array) -> Array:
        """Return each row's band."""
        arm, merit = self._merit(arm_means)
        found, first = np.full(len(arm), self.size - 1), 0
        for own, edges in enumerate(self.edges):
            rows = (arm == own) & ~np.isnan(merit)
            found[rows] = first + np.searchsorted(edges, merit[rows])
            first += len(edges) + 1
        return found

    def _merit(self, arm_means: Array) -> tuple[Array, Array]:
        pricing, kinds = self.equation.pricing, self.equation.kinds
        gain = merit = pricing.gain(arm_means, kinds)
        if pricing.has_costs:
            merit = gain / np.maximum(pricing.outlay(arm_means, kinds), 1e-12)
        return best_place(gain), np.fmax.reduce(merit, axis=-1)

    def __call__(self, block: Block) -> Block:
        heard = partial(out_of_bag, self.part, block) if self.part else None
        bands = self.assign(self.ensemble.applied(self.equation.arm_means, block.bins, heard))
        return block.with_columns(band=bands.astype(np.uint8)[None])


def count_bands(valuation: Valuation, banding: Banding) -> tuple[Valued, list[int]]:
    """Return the value of the rows by band, and each band's node among the results."""
    valuation.counter.blocks.rewrite(banding)
    router, leaves = by_bin(0, banding.size)
    by_band = replace(valuation, counter=valuation.counter.grouped(itemgetter("band")))
    return by_band.value(router, leaves.tolist()), leaves.tolist()
