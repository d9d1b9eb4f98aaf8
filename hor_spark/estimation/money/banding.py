"""Group a forest's rows into bands, by their best arm and their predicted gain per unit of cost."""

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
from hor_spark.stats.equation import nan_argmax
from hor_spark.tree.forest.bags import Bags
from hor_spark.tree.forest.ensemble import Ensemble

Edges = tuple[tuple[float, ...], ...]  # for each treated arm, the scores at which its bands meet


@dataclass(frozen=True)
class Banding:
    """Assigns rows to bands by a forest's predictions of money.

    A row belongs to the treated arm with its largest predicted gain, and that arm's `edges` divide
    its rows by score (see `_best_arm_and_score`). The last band holds the rows without a
    prediction.
    """

    ensemble: Ensemble  # its equation is a `ValueEquation`
    edges: Edges = ()
    part: Bags | None = None  # if given, each row is predicted by its out-of-bag trees only

    @property
    def equation(self) -> ValueEquation:
        assert isinstance(self.ensemble.equation, ValueEquation)
        return self.ensemble.equation

    @property
    def size(self) -> int:
        """The number of bands, including the one for rows without a prediction."""
        return sum(len(arm_edges) + 1 for arm_edges in self.edges) + 1

    def arm_means(self, bins: Array) -> Array:
        """Return the rows' predicted potential-outcome means: [row, treated arm, side, kind]."""
        return self.ensemble.applied(self.equation.arm_means, bins)

    def with_edges(self, arm_means: Array, bands: int) -> Self:
        """Return a copy whose edges cut these rows into about `bands` bands of equal size.

        A score of 0, which is break-even, is always an edge.
        """
        (best_arm, score) = self._best_arm_and_score(arm_means)
        edges = []
        for arm in range(arm_means.shape[1]):
            arm_scores = score[(best_arm == arm) & ~np.isnan(score)]
            arm_edges = [0.0]
            for side in (arm_scores[arm_scores <= 0], arm_scores[arm_scores > 0]):
                parts = round(bands * len(side) / len(score))
                if parts > 1:
                    quantiles = np.quantile(side, np.arange(1, parts) / parts)
                    arm_edges += [float(f"{edge:.6g}") for edge in quantiles]
            edges.append(tuple(sorted(set(arm_edges))))
        return replace(self, edges=tuple(edges))

    def assign(self, arm_means: Array) -> Array:
        """Return each row's band, from its predicted means [row, treated arm, side, kind]."""
        best_arm, score = self._best_arm_and_score(arm_means)
        bands = np.full(len(best_arm), self.size - 1)
        first_band = 0
        for arm, edges in enumerate(self.edges):
            in_arm = (best_arm == arm) & ~np.isnan(score)
            bands[in_arm] = first_band + np.searchsorted(edges, score[in_arm])
            first_band += len(edges) + 1
        return bands

    def _best_arm_and_score(self, arm_means: Array) -> tuple[Array, Array]:
        """Return each row's treated arm with the largest gain, and its highest score in any arm.

        The score is the gain per unit of cost, or the gain itself if treating costs nothing.
        """
        pricing, kinds = self.equation.pricing, self.equation.kinds
        gain = score = pricing.gain(arm_means, kinds)
        if pricing.has_costs:
            score = gain / np.maximum(pricing.outlay(arm_means, kinds), 1e-12)
        return nan_argmax(gain), np.fmax.reduce(score, axis=-1)

    def __call__(self, block: Block) -> Block:
        """Return the block with each row's band in the column `band`."""
        mask = partial(self.part.left_out, block) if self.part else None
        bands = self.assign(self.ensemble.applied(self.equation.arm_means, block.bins, mask))
        return block.with_columns(band=bands.astype(np.uint8)[None])


def count_bands(valuation: Valuation, banding: Banding) -> tuple[Valued, list[int]]:
    """Write each row's band into the blocks, and estimate the money in each band.

    Return the results, and for each band the node id under which they hold it.
    """
    valuation.counter.blocks.rewrite(banding)
    router, leaves = by_bin(0, banding.size)
    by_band = replace(valuation, counter=valuation.counter.grouped(itemgetter("band")))
    return by_band.value(router, leaves.tolist()), leaves.tolist()
