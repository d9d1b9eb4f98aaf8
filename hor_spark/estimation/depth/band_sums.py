"""One pass over the rows that sums outcomes, doses and prices by leaf and band of depth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms, weight_and_outcome
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.rows import PackedRows
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, product
from hor_spark.tree.growing import GrowingNode, GrowingTrees

# The indices of a row's terms. `BandSums` says what they mean.
_SIZE, _OUTCOME, _LEVEL, _COSTED, _REGULAR, _COST = range(6)
_FURTHEST_PRICE = 16.0  # bounds |log(price/regular price)|, as integer sums need a bound


class BandSums(NamedTuple):
    """One leaf's sums, each an array [band].

    E is a row's exposure and y its outcome, both multiplied by its weight. x is its dose on the
    model's scale (see `DoseScale`).
    """

    purchases: Array  # rows with an outcome other than 0
    size: Array  # ΣE
    outcome: Array  # Σy
    size_squares: Array  # ΣE²
    mixed: Array  # ΣEy
    outcome_squares: Array  # Σy²
    level: Array  # Σyx
    level_squares: Array  # Σyx²
    costed: Array  # Σy, over rows that have a regular price and a cost
    regular: Array  # Σy · price, over the same rows
    cost: Array  # Σy · unit cost, over the same rows


_MOMENTS = (
    product(),
    *(product(_SIZE), product(_OUTCOME)),
    *(product(_SIZE, _SIZE), product(_SIZE, _OUTCOME), product(_OUTCOME, _OUTCOME)),
    *(product(_OUTCOME, _LEVEL), product(_OUTCOME, _LEVEL, _LEVEL)),
)
_COST_MOMENTS = tuple(product(_OUTCOME, term) for term in (_COSTED, _REGULAR, _COST))


@dataclass(frozen=True)
class _BandSumTerms:
    """The `RowModel` that supplies the terms whose products `BandSums` holds."""

    bands: Bands
    amounts: tuple[str, ...]  # the name of each row of a block's `amounts` column
    largest: tuple[float, ...]  # a bound on each term
    is_priced: bool
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return self.largest

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        weight, outcome = weight_and_outcome(block)
        level = self.bands.levels(block)
        terms = np.zeros((len(self.largest), len(block)))
        terms[_SIZE] = weight * (block.get("exposure", 1.0))
        terms[_OUTCOME] = weight * outcome
        terms[_LEVEL] = np.clip(np.nan_to_num(level), -self.largest[_LEVEL], self.largest[_LEVEL])
        if self.is_priced:
            regular, cost = price_and_cost(self.amounts, block, np.exp(block["dose"] - level))
            is_costed = np.isfinite(regular) & np.isfinite(cost) & block.bought
            terms[_COSTED:] = np.where(is_costed, [is_costed, regular, cost], 0)
        return terms


def price_and_cost(names: tuple[str, ...], block: Block, unstated: Array) -> tuple[Array, Array]:
    """Return each row's regular price and unit cost, from the block's `amounts` of these names.

    Without the amount `price`, the regular price is `unstated`. Without a cost, goods are free.
    """
    amounts = dict(zip(names, block.get("amounts", ()), strict=True))
    regular = amounts.get("price", unstated)
    return regular, amounts.get("unit_cost", regular * (1 - amounts.get("margin", 1.0)))


def sums_by_band(
    growing: GrowingTrees, counter: RowCounter, rows: PackedRows, bands: Bands, options: FitOptions
) -> dict[GrowingNode, BandSums]:
    """Return the `BandSums` of each leaf of the first tree, over the rows of `counter`."""
    largest_weight = rows.extremes.get("weight", (1.0, 1.0))[1]
    largest_exposure, largest_amount = (
        rows.extremes.get(name, (1.0, 1.0))[1] for name in ("exposure", "amounts")
    )
    largest_level = max(map(abs, rows.extremes["dose"]))
    if bands.scale.of_price:
        largest_level = _FURTHEST_PRICE
        largest_amount = max(largest_amount, np.exp(rows.extremes["dose"][1]))
    largest = (
        largest_weight * largest_exposure,
        largest_weight * rows.extremes["outcome"][1],
        largest_level,
        1,
        largest_amount,
        largest_amount,
    )
    is_priced = bool(options.amounts or (bands.scale.of_price and not options.unbought))
    moments = _MOMENTS + _COST_MOMENTS * is_priced
    terms = _BandSumTerms(bands, tuple(options.amounts), largest, is_priced)
    band_counter = counting(counter, terms, moments)
    leaves = growing.leaves(0)
    band_tables = band_counter.tables(
        growing.router(), [leaf.id for leaf in leaves], bands, len(bands) + 1
    )
    band_tables = np.pad(
        band_tables, [(0, 0)] * 5 + [(0, len(_MOMENTS + _COST_MOMENTS) - len(moments))]
    )
    return {
        leaf: BandSums(tables.counts(cells)[..., 1].sum(axis=-1), *cells.sum(axis=(1, 2, 3)).T[1:])
        for leaf, cells in zip(leaves, band_tables[:, :-1], strict=True)
    }
