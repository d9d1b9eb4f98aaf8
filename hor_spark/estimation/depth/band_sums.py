"""One pass that describes each leaf's bands: their rates, their mean depths and their prices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms, own_terms
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.rows import PackedRows
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, product
from hor_spark.tree.growing import GrowingNode, GrowingTrees

_SIZE, _OUTCOME, _LEVEL, _COSTED, _REGULAR, _COST = range(6)
_FURTHEST_PRICE = 16.0  # from the regular one, as a logarithm


class BandSums(NamedTuple):
    """Sums by band. E is a row's exposure and y its outcome, both with its weight."""

    purchases: Array  # rows with an outcome other than 0
    size: Array  # ΣE
    outcome: Array  # Σy
    size_squares: Array
    mixed: Array  # ΣEy
    outcome_squares: Array
    level: Array  # Σyx
    level_squares: Array  # Σyx²
    costed: Array  # Σy, over rows that have a regular price and a cost
    regular: Array  # Σy · price, over the same
    cost: Array


_MOMENTS = (
    product(),
    *(product(_SIZE), product(_OUTCOME)),
    *(product(_SIZE, _SIZE), product(_SIZE, _OUTCOME), product(_OUTCOME, _OUTCOME)),
    *(product(_OUTCOME, _LEVEL), product(_OUTCOME, _LEVEL, _LEVEL)),
)
_OF_COSTS = tuple(product(_OUTCOME, term) for term in (_COSTED, _REGULAR, _COST))


@dataclass(frozen=True)
class _Described:
    """The `RowModel` of a profile."""

    bands: Bands
    amounts: tuple[str, ...]  # the names of a block's
    largest: tuple[float, ...]
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return self.largest

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        weight, outcome = own_terms(block)
        level, found = self.bands.levels(block), np.zeros((len(self.largest), len(block)))
        found[_SIZE] = weight * (block.get("exposure", 1.0))
        found[_OUTCOME] = weight * outcome
        found[_LEVEL] = np.clip(np.nan_to_num(level), -self.largest[_LEVEL], self.largest[_LEVEL])
        if "unit_cost" in self.amounts:
            given = dict(zip(self.amounts, block["amounts"], strict=True))
            regular = given["price"] if "price" in given else np.exp(block["dose"] - level)
            costed = np.isfinite(regular) & np.isfinite(given["unit_cost"])
            found[_COSTED:] = np.where(costed, [costed, regular, given["unit_cost"]], 0)
        return found


def sums_by_band(
    growing: GrowingTrees, counter: RowCounter, rows: PackedRows, bands: Bands, options: FitOptions
) -> dict[GrowingNode, BandSums]:
    """Return the profile of each leaf of the first tree, over the rows that `counter` counts."""
    weight = rows.extremes.get("weight", (1.0, 1.0))[1]
    exposure, amount = (rows.extremes.get(name, (1.0, 1.0))[1] for name in ("exposure", "amounts"))
    level = max(map(abs, rows.extremes["dose"]))
    if bands.scale.of_price:
        level, amount = _FURTHEST_PRICE, max(amount, np.exp(rows.extremes["dose"][1]))
    largest = (weight * exposure, weight * rows.extremes["outcome"][1], level, 1, amount, amount)
    moments = _MOMENTS if options.unit_cost is None else _MOMENTS + _OF_COSTS
    described = counting(counter, _Described(bands, tuple(options.amounts), largest), moments)
    leaves = growing.leaves(0)
    found = described.tables(growing.router(), [leaf.id for leaf in leaves], bands, len(bands) + 1)
    found = np.pad(found, [(0, 0)] * 5 + [(0, len(_MOMENTS + _OF_COSTS) - len(moments))])
    return {
        leaf: BandSums(tables.counts(cells)[..., 1].sum(axis=-1), *cells.sum(axis=(1, 2, 3)).T[1:])
        for leaf, cells in zip(leaves, found[:, :-1], strict=True)
    }
