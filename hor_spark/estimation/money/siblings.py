"""Give each row the money of its siblings: the other rows of its market.

A market is a set of rows that compete for the same purchases, such as a session's visits. What a
discount does to a row's siblings is then estimated as what it does to the row itself.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hor_spark.engine import distinct
from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import Records, looked_up, merged, sums_by_key
from hor_spark.engine.keys import mix
from hor_spark.engine.ranges import in_ranges, ranges_for, summaries_then_blocks
from hor_spark.engine.statistics import power_above, times
from hor_spark.estimation.money.row_amounts import row_values
from hor_spark.estimation.rows import MoneyBounds, PackedRows
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import SIBLING_KINDS, SIBLING_MARKDOWN, Pricing, of_kinds

# Markets' totals reach the driver only if there are at most so many, of at least so many rows.
_MOST_BROADCAST, _FEWEST_ROWS_EACH = 100_000, 100


@dataclass(frozen=True)
class _Markets:
    """The shuffle (a `Regrouping`) that appends the siblings' amounts to one column."""

    ranges: int
    amounts: Callable[[Block], Array]  # what each row adds to its market: [amount, row]
    scales: Array  # [amount]: the integer that stands for 1, so that order cannot matter
    column: str
    of_all_rows: bool  # unbought rows have amounts too

    def _integers(self, block: Block) -> Array:
        return np.rint(self.amounts(block) * self.scales[:, None]).astype(np.int64).T

    def records(self, block: Block) -> Records:
        """Return what the rows add to their markets."""
        adding = _with_market(block if self.of_all_rows else block.take(block.bought))
        return adding["market"], times(self._integers(adding), adding.get("count"))

    def from_totals(self, sold: Shared, block: Block) -> Block:
        """Do without the shuffle, given all markets' totals."""
        return self._with_siblings(sold.value, _with_market(block))

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        for number, block in in_ranges(map(_with_market, blocks), "market", self.ranges):
            yield number, 0, merged([self.records(block)])
            yield number, 1, block

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Block]:
        sold, blocks = summaries_then_blocks(parcels)
        return map(partial(self._with_siblings, merged(sold)), blocks)

    def _with_siblings(self, sold: Records, block: Block) -> Block:
        markets, totals = sold
        index = looked_up(markets, np.arange(len(markets)), block["market"], -1).astype(np.intp)
        totals = np.vstack([totals, np.zeros((1, len(self.scales)), dtype=np.int64)])
        siblings = (totals.T.take(index, axis=1) - self._integers(block).T) / self.scales[:, None]
        column = np.vstack([block.get(self.column, siblings[:0]), siblings])
        return block.with_columns(market=None, **{self.column: column})


def add_sibling_amounts(
    rows: PackedRows,
    amounts: Callable[[Block], Array],
    largest: Sequence[float],
    column: str,
    of_all_rows: bool = False,
) -> None:
    """Append the siblings' sums of `amounts` to a column. `largest` bounds one row's amounts."""
    scales = 2.0**62 / power_above(rows.total) / np.array([power_above(x or 1) for x in largest])
    blocks = rows.all.blocks
    markets = _Markets(ranges_for(rows.total), amounts, scales, column, of_all_rows)
    if _has_few_markets(rows) and len(
        (sold := sums_by_key(blocks, rows.total, markets.records))[0]
    ):
        blocks.rewrite(partial(markets.from_totals, blocks.share(sold)))
    else:
        blocks.regroup(markets)


def _has_few_markets(rows: PackedRows) -> bool:
    """Return whether broadcasting the markets' totals is cheaper than shuffling the rows."""
    if rows.total < distinct.FEWEST_ROWS:
        return False
    markets = distinct.count_distinct(rows.all.blocks, rows.total, _market_keys)
    return markets <= min(_MOST_BROADCAST, rows.total // _FEWEST_ROWS_EACH)


def _market_keys(block: Block) -> Array:
    return _with_market(block)["market"]


def row_amounts(coefficients: Array, arms: int, block: Block) -> Array:
    """Return the rows' amounts [amount, row] under `coefficients` [amount, arm, kind]."""
    return np.array([row_values(by_arm, arms, block) for by_arm in coefficients])


def _with_market(block: Block) -> Block:
    """Return the block with its column `market`, which by default is the user's day."""
    if "market" in block:
        return block
    return block.with_columns(market=mix(block["user"], block["period"]))


def _sizes(own_kinds: int, block: Block) -> Array:
    """Return the largest size of each of the siblings' amounts, and their sum: [2, amount]."""
    siblings = block["money"][own_kinds:]
    return np.array([np.abs(siblings).max(axis=1), siblings @ block.counts])


def _with_row_value(worth: Array, arms: int, usual: float, block: Block) -> Block:
    return block.with_columns(row_value=row_values(worth, arms, block) - usual)


def with_sibling_purchases(rows: PackedRows, pricing: Pricing, is_profit: bool) -> PackedRows:
    """Add the siblings' kinds to the rows' money, in one shuffle. A profit then counts them too."""
    sizes, blocks, arms = rows.money, rows.all.blocks, rows.all.statistics.arms
    assert sizes
    by_kind = {
        sibling: np.tile(np.array(sizes.kinds) == own, (len(rows.arms), 1)).astype(float)
        for own, sibling in SIBLING_KINDS.items()
        if own in sizes.kinds
    }
    if pricing.markdown.any():
        by_kind[SIBLING_MARKDOWN] = of_kinds(pricing.markdown, sizes.kinds)
    largest = [power_above(sizes.bound(by_arm)) for by_arm in by_kind.values()]
    amounts = partial(row_amounts, np.array([*by_kind.values()]), arms)
    add_sibling_amounts(rows, amounts, largest, "money")
    most, totals = np.stack(blocks.gather(partial(_sizes, len(sizes.kinds))), axis=1)
    sizes = MoneyBounds(
        kinds=(*sizes.kinds, *by_kind),
        largest=(*sizes.largest, *np.maximum(most.max(axis=0), largest).tolist()),
        largest_weight=sizes.largest_weight,
    )
    if not is_profit:
        return replace(rows, money=sizes)
    # What siblings usually bring is taken off, so that an arm's mean stays that of its own rows.
    usual = of_kinds(pricing.worth[0], list(by_kind)) @ totals.sum(axis=0) / rows.total
    worth = of_kinds(pricing.worth, sizes.kinds)
    blocks.rewrite(partial(_with_row_value, worth, arms, float(f"{usual:.4g}")))
    return replace(rows, all=rows.all.summing(largest_value=2 * sizes.bound(worth)), money=sizes)
