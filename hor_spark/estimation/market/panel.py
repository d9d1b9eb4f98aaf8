"""The gross and net returns in a table of products by market, where every discount is known.

A row's instrument is its discount, weighted by its product's share of its market's usual sales. A
period effect would remove all of that where a chain has one price list. So each series, a product
in one store, is centred on its own running mean instead, as are its own and its market's totals.

Confounders, such as advertising, are centred too, and what the row's and its market's explain of
the instrument is taken out of it.

Rows are summed into cells, and a task gets whole series. Only sums by cluster reach the driver.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.kernels import leaves
from hor_spark.engine.keys import column_keys, mix
from hor_spark.engine.ranges import ranges_for
from hor_spark.engine.statistics import power_above
from hor_spark.estimation.market.clusters import Clusters
from hor_spark.estimation.money.siblings import add_sibling_amounts, row_amounts
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.estimates import MarketReturns
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import critical_value
from hor_spark.stats.pricing import REGULAR, SOLD, UNITS, Pricing, of_kinds

_REACH = 4  # the periods on each side that a running mean takes, or the weeks if periods are days
_MOST_PERIODS = 5_000  # with more, the column holds instants and no periods
_BUCKETS = 64  # markets, and stores or categories, are dealt into this many clusters
_FEWEST_CLUSTERS = 5
_LEAST_STRENGTH = 2.5  # standard errors by which a discount must raise its market's markdown
_ENOUGH_LEFT = 0.4  # of the instrument's variance, for centring across markets too
_EXPOSURE, _MARKDOWN, _UNITS = range(3)  # the amounts of a row; the kinds of `SOLD` start third
_CONFOUNDERS = _UNITS + len(SOLD)  # the first of the amounts that are those, times the exposure
_MOST_LEVELS = 12  # of a categorical confounder, each of which becomes a 0/1 amount
_KEYS = ("series", "period", "leaf", "arm", "place", "bucket")  # of a cell


@dataclass(frozen=True)
class PanelColumns:
    """Adds each row's `series`, its `place` (its market without the period) and its `days`."""

    market: tuple[str, ...]
    series: tuple[str, ...]
    place: tuple[str, ...]
    period: str | None
    read_period: Callable[[pa.ChunkedArray], Array] | None
    counts_days: bool  # the period's numbers are days, and not weeks or months
    categorical: int  # how many of the last fixed effects are confounders

    @property
    def columns(self) -> list[str]:
        return [*self.market, *self.series, *filter(None, [self.period])]

    def __call__(self, chunk: pa.Table, block: Block) -> Block:
        place, market = (column_keys(chunk, own) % _BUCKETS for own in (self.place, self.market))
        return block.with_columns(
            series=column_keys(chunk, self.series),
            place=place.astype(np.uint8),
            bucket=market.astype(np.uint8),
            days=self.read_period(chunk[self.period]) if self.read_period else None,
        )


class _Cells(NamedTuple):
    """One range's cells in order of series and period. The last axis is the cell."""

    number: int
    series: Array
    period: Array
    leaf: Array
    arm: Array
    place: Array
    bucket: Array
    rows: Array
    amounts: Array  # [own or market, amount, cell]


@dataclass(frozen=True)
class _IntoCells:
    """The shuffle (a `Regrouping`) that sums rows into `_Cells`, as integers."""

    ranges: int
    router: Router
    periods: Array
    arm_of: Callable[[Block], Array]
    scales: Array  # [sum]

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        for block in blocks:
            period = self.periods.searchsorted(block.get("days", np.zeros(len(block))))
            leaf, has_periods = leaves(self.router, block.bins), bool(len(self.periods))
            keys = mix(block["series"], leaf), period, leaf, self.arm_of(block)
            integers = np.rint(_cell_terms(block) * self.scales[:, None]).astype(np.int64)
            columns = [*keys, block["place"], block["bucket"], *integers]
            rows = pa.table(columns, [*_KEYS, *map(str, range(len(integers)))])
            cells = _summed(rows.filter(period < len(self.periods)) if has_periods else rows)
            number = cells["series"].to_numpy() % np.uint64(self.ranges)
            yield from ((int(own), 0, cells.filter(number == own)) for own in np.unique(number))

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[_Cells]:
        cells = _summed(pa.concat_tables(part for _, part in parcels))
        columns = [c.to_numpy() for c in cells.sort_by([(key, "ascending") for key in _KEYS])]
        series, period, leaf, arm, place, bucket = columns[: len(_KEYS)]
        sums = np.array(columns[len(_KEYS) :]) / self.scales[:, None]
        amounts = sums[1:].reshape(2, -1, len(series))
        yield _Cells(number, series, period, leaf, arm, place, bucket, sums[0], amounts)


def _summed(cells: pa.Table) -> pa.Table:
    values = cells.column_names[len(_KEYS) :]
    sums = cells.group_by(_KEYS, use_threads=False).aggregate([(name, "sum") for name in values])
    ordered = sums.select([*_KEYS, *(f"{name}_sum" for name in values)])
    return ordered.rename_columns(cells.column_names)


def _with_own_amounts(
    coefficients: Array, arms: int, levels: dict[int, Array], block: Block
) -> Block:
    """Return the block with each row's exposure, markdown, kinds sold and confounders.

    `levels` holds the keys that become 0/1 amounts, by the index of their fixed effect.
    """
    exposure = block.get("exposure", np.ones(len(block)))
    dummies = (block["groups"][index] == keys[:, None] for index, keys in levels.items())
    confounders = [own * exposure for own in (*block.get("controls", ()), *dummies)]
    return block.with_columns(
        own_amounts=np.vstack([exposure, row_amounts(coefficients, arms, block), *confounders])
    )


def _levels_in(index: int, block: Block) -> Array:
    return np.unique(block["groups"][index])[: _MOST_LEVELS + 1]


def _confounder_levels(blocks: Blocks, categorical: int) -> dict[int, Array]:
    """Return all but the first level of each categorical confounder that has few."""
    levels = {
        index: np.unique(np.concatenate(blocks.gather(partial(_levels_in, index))))
        for index in range(-categorical, 0)
    }
    return {index: keys[1:] for index, keys in levels.items() if len(keys) <= _MOST_LEVELS}


def _stored_amounts(block: Block) -> Array:
    return block["own_amounts"]


def _cell_terms(block: Block) -> Array:
    """Return what each row adds to its cell: its weight, its own amounts and its market's.

    Without exposures a market counts as one, however many of its products have a row.
    """
    own = block["own_amounts"]
    market = own + block["sibling_amounts"]
    market[_EXPOSURE] = market[_EXPOSURE] if "exposure" in block else 1
    return np.vstack([np.ones(len(block)), own, market]) * block.weights * block.counts


def _largest(terms: Callable[[Block], Array], block: Block) -> Array:
    return np.abs(terms(block)).max(axis=1)


def _periods_in(block: Block) -> Array:
    days = block.get("days", np.empty(0))
    return np.unique(days[~np.isnan(days)])[: _MOST_PERIODS + 1]


class _Centred(NamedTuple):
    """The cells of the control and one treated arm, less their series' running means."""

    cells: _Cells
    discount: Array  # one row's 0 or 1, less the mean
    share: Array  # of its market's usual sales
    amounts: Array  # [own or market, amount, cell]
    usual: Array  # [own or market, cell]: the sales to expect of the cell

    @classmethod
    def of(cls, cells: _Cells, arm: int, reach: int, sales: int) -> "_Centred":
        is_compared = (cells.arm == 0) | (cells.arm == arm)
        cells = _Cells(cells.number, *(own[..., is_compared] for own in cells[1:]))
        series = np.unique(cells.series, return_inverse=True)[1]
        position = series * (2 * _MOST_PERIODS) + cells.period

        def around(values: Array, periods: int) -> Array:
            """Return the sums over the cells of one series within that many periods."""
            so_far = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1, dtype=np.longdouble)
            first = position.searchsorted(position - periods)
            last = position.searchsorted(position + periods, side="right")
            return (so_far[..., last] - so_far[..., first]).astype(float)

        exposure = cells.amounts[:, _EXPOSURE]
        nearby = around(cells.amounts, reach)
        expected = divide(nearby, nearby[:, _EXPOSURE, None], 0.0) * exposure[:, None]
        is_treated = cells.arm > 0
        treated_share = divide(around(exposure[0] * is_treated, reach), nearby[0, _EXPOSURE], 0.0)
        in_all = around(np.vstack([cells.rows, cells.amounts[:, sales]]), _MOST_PERIODS)
        return cls(
            cells,
            discount=is_treated - treated_share,
            share=divide(in_all[1], in_all[2], 0.0),
            amounts=cells.amounts - expected,
            usual=divide(in_all[1:], in_all[0], 0.0) * cells.rows,
        )


@dataclass(frozen=True)
class _ArmSums:
    """The passes over the cells for one treated arm."""

    arm: int
    reach: int
    sales: int  # the amount that measures a product's size
    periods: int
    nodes: int

    def _centred(self, cells: _Cells) -> _Centred:
        return _Centred.of(cells, self.arm, self.reach, self.sales)

    def by_period(self, cells: _Cells) -> tuple[int, Array]:
        """Return the sums [sum, place, period] of usual sales, discounted ones, and own amounts."""
        cells, discount, _, amounts, usual = self._centred(cells)
        index = cells.place.astype(np.intp) * self.periods + cells.period
        terms = usual[0], usual[0] * discount, *amounts[0]
        sums = [np.bincount(index, own, _BUCKETS * self.periods) for own in terms]
        return cells.number, np.reshape(sums, (len(terms), _BUCKETS, self.periods))

    def _across_markets(self, common: Array, cells: _Cells) -> tuple[_Cells, Array, Array]:
        """Return the cells, their w and then their confounders [1 + term, cell], and their amounts.

        `common` [1 + amount, period] is what all markets share in a period, for each 1 of sales.
        """
        cells, discount, share, amounts, usual = self._centred(cells)
        shared = common[:, cells.period]
        own, market = divide(amounts[:, _CONFOUNDERS:], cells.amounts[:, _EXPOSURE, None], 0.0)
        terms = np.vstack([share * (discount - shared[0]), share * own, market])
        return cells, terms, (amounts - usual[:, None] * shared[1:])[:, :_CONFOUNDERS]

    def cross_products(self, common: Array, cells: _Cells) -> tuple[int, Array]:
        """Return the sums of the products of w and the confounders."""
        cells, terms, _ = self._across_markets(common, cells)
        return cells.number, terms * cells.rows @ terms.T

    def by_cluster(self, common: Array, weights: Array, cells: _Cells) -> tuple[int, list[Array]]:
        """Return w times the amounts [cluster, node, own or market, amount], for each clustering.

        `weights` combine w and the confounders into the part of w that those do not explain.
        """
        cells, instruments, amounts = self._across_markets(common, cells)
        terms = weights @ instruments * amounts
        block_length = max(self.reach * 3 // 4, 1) if self.periods >= 6 * self.reach else 1
        clusterings = [
            (cells.period // block_length, self.periods),
            (cells.place, _BUCKETS),
            (cells.bucket, _BUCKETS),
        ]
        sums = [np.zeros((size, self.nodes, *terms.shape[:2])) for _, size in clusterings]
        for own, (cluster, _) in zip(sums, clusterings, strict=True):
            np.add.at(own, (cluster, cells.leaf), np.moveaxis(terms, -1, 0))
        given = np.bincount(cells.leaf, cells.amounts[0, _MARKDOWN] * (cells.arm > 0), self.nodes)
        return cells.number, [*sums, given]


def _common_to_markets(by_place: Array) -> Array:
    """Return each period's means over all markets, or zeros if they share their discounts."""
    means = divide(by_place[1:].sum(axis=1), by_place[0].sum(axis=0), 0.0)
    left = by_place[1] - by_place[0] * means[0]
    return means * ((left**2).sum() > _ENOUGH_LEFT * (by_place[1] ** 2).sum())


def _unexplained(cross_products: Array) -> Array:
    """Return the weights of w and of the confounders in the residual of w on those."""
    scale = divide(1.0, np.sqrt(np.diag(cross_products)), 0.0)
    scaled = cross_products[1:] * scale[1:, None]
    slopes = np.linalg.lstsq(scaled[:, 1:] * scale[1:], scaled[:, 0], rcond=1e-8)[0]
    return np.r_[1, -slopes * scale[1:]]


def _returns(clusterings: list[Array], markdown: float | None, sales: int) -> MarketReturns | None:
    """Return the returns under the clustering that makes them least sure, or None if weak.

    Each of `clusterings` is [cluster, own or market, amount].
    """

    def ratios(sums: Array) -> Array:
        return divide(sums[..., _UNITS:], sums[..., _MARKDOWN, None])

    usable = [Clusters.of(sums, sums[:, 1, _MARKDOWN]) for sums in clusterings]
    usable = [own for own in usable if len(own.sums) >= _FEWEST_CLUSTERS]
    if min((own.strength for own in usable), default=0) < _LEAST_STRENGTH:
        return None
    candidates = [MarketReturns.of(*own.jackknife(ratios), own.df, markdown) for own in usable]
    if not all(np.isfinite(own.covariance).all() for own in candidates):
        return None
    net = sales - _UNITS + len(SOLD)
    return max(
        candidates, key=lambda own: own.covariance[net][net] * critical_value(np.array(own.df)) ** 2
    )


def periods_of(rows: PackedRows) -> Array:
    """Return the table's distinct periods in order, as days or as their own numbers."""
    return np.unique(np.concatenate(rows.all.blocks.gather(_periods_in)))


def panel_returns(
    rows: PackedRows,
    columns: PanelColumns,
    pricing: Pricing,
    arm_of: Callable[[Block], Array],
    router: Router,
    nodes: list[int],
    is_discount: bool,
    periods: Array,
) -> dict[int, list[MarketReturns | None]]:
    """Return each treated arm's returns in the `nodes`, which are the root and leaves.

    `arm_of` gives each row's arm, or for a dose whether the row counts as discounted.
    """
    assert rows.money
    blocks, kinds, arms = rows.all.blocks, rows.money.kinds, len(pricing.paid)
    sold = [np.tile(np.array(kinds) == kind, (arms, 1)) for kind in SOLD]
    coefficients = np.array([of_kinds(pricing.markdown_or_units, kinds), *sold])
    levels = _confounder_levels(blocks, columns.categorical)
    blocks.rewrite(partial(_with_own_amounts, coefficients, rows.all.statistics.arms, levels))
    largest = np.max(blocks.gather(partial(_largest, _stored_amounts)), axis=0)
    add_sibling_amounts(
        rows, _stored_amounts, largest.tolist(), "sibling_amounts", of_all_rows=True
    )
    periods = periods if len(periods) <= _MOST_PERIODS else periods[:0]
    largest = np.max(blocks.gather(partial(_largest, _cell_terms)), axis=0)
    scales = (
        2.0**62 / power_above(rows.total) / np.array([power_above(own or 1) for own in largest])
    )
    is_daily = columns.counts_days and len(periods) > 1 and np.median(np.diff(periods)) < 7
    sales = _UNITS + SOLD.index(REGULAR if REGULAR in kinds else UNITS)
    parts = blocks.derive(_IntoCells(ranges_for(rows.total), router, periods, arm_of, scales))
    results: dict[int, list[MarketReturns | None]] = {node: [] for node in nodes}
    try:
        for arm in range(1, arms):
            reach = _REACH * (7 if is_daily else 1)
            passes = _ArmSums(arm, reach, sales, max(len(periods), 1), len(router.child))
            by_place = np.sum([own for _, own in sorted(parts.gather(passes.by_period))], axis=0)
            common, weights = _common_to_markets(by_place), np.ones(1)
            if len(common) > 1 + _CONFOUNDERS:
                products = sorted(parts.gather(partial(passes.cross_products, common)))
                weights = _unexplained(np.sum([own for _, own in products], axis=0))
            by_part = parts.gather(partial(passes.by_cluster, common, weights))
            in_order = zip(*(own for _, own in sorted(by_part)), strict=True)
            *clusterings, given = (np.sum(own, axis=0) for own in in_order)
            for node in nodes:
                below = [node] if node else list(range(len(given)))
                markdown = float(f"{given[below].sum():.10g}") if is_discount else None
                sums = [own[:, below].sum(axis=1) for own in clusterings]
                results[node].append(_returns(sums, markdown, sales))
    finally:
        parts.release()
    return results
