"""One category's receipts, and the sums that compare its products' past buyers week by week.

When a product is discounted, its past buyers meet more of the discount than the past buyers of its
siblings. Both groups have the category's seasons. So the gap between their totals in the category,
in that week and the next ones, is what the discount adds net. docs/method-net.md has the steps.

Arrays are [product, fold, week, ...]. A product's instrument comes from the other folds' customers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from hor_spark.engine.block import Block
from hor_spark.stats.cells import Array, divide

FOLDS = 4
LEADS, LAGS = 4, 8  # in weeks
SHIFTS = np.arange(-LEADS, LAGS + 1)  # from a discount's week to that of a purchase
OWN, BUYERS = range(2)  # the two tables: of the product's own sales, and of its past buyers
# A table's amounts: the markdown, the kinds of `SOLD`, and the usual sales that meet a discount.
MARKDOWN, _, SALES, _, EXPOSED = AMOUNTS = range(5)


class Conditions(NamedTuple):
    """A node's rule, as the bins [feature, bin] that its customers and its products may have."""

    of_customers: Array
    of_products: Array


def _meets(allowed: Array, bins: Array) -> Array:
    return np.asarray(np.take_along_axis(allowed, bins.astype(np.intp), axis=1).all(axis=0))


@dataclass(frozen=True)
class Category:
    """Its rows are one for each customer, product and week, and week −1 is the opening.

    Their columns are `user`, `fold`, `product`, `week`, `trips`, `discounted` and `amounts`.
    """

    rows: Block
    weeks: int

    @cached_property
    def _users(self) -> tuple[Array, Array]:
        """Each customer's first row, and each row's customer."""
        return np.unique(self.rows["user"], return_index=True, return_inverse=True)[1:]

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        return np.unique(self.rows["product"], return_index=True, return_inverse=True)[1:]

    @cached_property
    def _series(self) -> Array:
        """Each row's product and fold, as one index."""
        return self._products[1] * FOLDS + self.rows["fold"]

    @property
    def customer_bins(self) -> Array:
        return self.rows.bins[:, self._users[0]]

    @property
    def product_bins(self) -> Array:
        return self.rows.bins[:, self._products[0]]

    def members(self, conditions: Conditions) -> tuple[Array, Array]:
        """Return masks of the customers and of the products that are in a node."""
        return (
            _meets(conditions.of_customers, self.customer_bins),
            _meets(conditions.of_products, self.product_bins),
        )

    def _by_week(self, index: Array, size: int, values: Array) -> Array:
        """Return the sums [index, week, value] of `values` [value, row] after the opening."""
        cells, length = index * (self.weeks + 1) + self.rows["week"] + 1, size * (self.weeks + 1)
        sums = np.stack([np.bincount(cells, own, length) for own in values], axis=-1)
        return sums.reshape(size, self.weeks + 1, -1)[:, 1:]

    def _by_series(self, values: Array) -> Array:
        products = len(self._products[0])
        sums = self._by_week(self._series, products * FOLDS, values)
        return sums.reshape(products, FOLDS, self.weeks, -1)

    @cached_property
    def instrument(self) -> Array:
        """The discounted share of the other folds' purchases, less its mean; 0 without any."""
        counts = self._by_series(np.array([self.rows["discounted"], self.rows["trips"]]))
        discounted, trips = np.moveaxis(counts.sum(axis=1, keepdims=True) - counts, -1, 0)
        share, is_seen = divide(discounted, trips, 0.0), trips > 0
        usual = divide(share.sum(axis=-1), is_seen.sum(axis=-1), 0.0)
        return (share - usual[..., None]) * is_seen

    @cached_property
    def habits(self) -> csr_matrix:
        """Each product's share of each customer's purchases in the opening: [series, customer]."""
        opening, (first_rows, user) = self.rows["week"] < 0, self._users
        trips, user = self.rows["trips"][opening], user[opening]
        shares = trips / np.bincount(user, trips)[user]
        shape = len(self._products[0]) * FOLDS, len(first_rows)
        return csr_matrix((shares, (self._series[opening], user)), shape)

    @cached_property
    def _usual_sales(self) -> csr_matrix:
        """Each customer's sales at full price after the opening: [series, customer]."""
        rows = self.rows
        is_usual = (rows["week"] >= 0) & (rows["discounted"] == 0)
        cells = self._series[is_usual], self._users[1][is_usual]
        return csr_matrix((rows["amounts"][SALES, is_usual], cells), self.habits.shape)

    @cached_property
    def customer_totals(self) -> Array:
        """Each customer's amounts in the whole category: [customer, week, amount]."""
        totals = self._by_week(self._users[1], len(self._users[0]), self.rows["amounts"])
        return np.dstack([totals, self._usual_sales.T @ self.instrument.reshape(-1, self.weeks)])

    def own_table(self, customers: Array) -> Array:
        amounts = self._by_series(self.rows["amounts"] * customers[self._users[1]])
        exposed = self.instrument * (self._usual_sales @ customers).reshape(-1, FOLDS, 1)
        return np.concatenate([amounts, exposed[..., None]], axis=-1)

    def buyers_table(self, customers: Array) -> Array:
        totals = (self.customer_totals * customers[:, None, None]).reshape(len(customers), -1)
        return np.asarray(self.habits @ totals).reshape(-1, FOLDS, self.weeks, len(AMOUNTS))

    def sums(self, conditions: Conditions) -> tuple[Array, Array] | None:
        """Return a node's sums [week, table, shift, term], and those for its products' shares.

        The terms are the markdown at each shift, and then the other amounts. The second
        result is the node's markdown times its product's share of the category, and the markdown.
        """
        customers, products = self.members(conditions)
        if not (customers.any() and products.any()):
            return None
        own, instrument = self.own_table(customers), self.instrument * products[:, None, None]
        by_table = [
            _shifted_sums(instrument, table) for table in (own, self.buyers_table(customers))
        ]
        by_product = own.sum(axis=(1, 2))
        markdown = by_product[:, MARKDOWN] * products
        shares = divide(by_product[:, SALES], by_product[:, SALES].sum(), 0.0)
        return np.stack(by_table, axis=1), np.array([markdown @ shares, markdown.sum()])


def sales_shares(table: Array) -> Array:
    """Return each product's share of its fold's sales in a table: [product, fold, 1]."""
    sales = table[..., SALES].sum(axis=-1, keepdims=True)
    return divide(sales, sales.sum(axis=0), 0.0)


def against_siblings(instrument: Array, shares: Array) -> Array:
    """Return the instrument less its mean in the category, which takes out the seasons."""
    return instrument - (shares * instrument).sum(axis=0)


def shifted(series: Array) -> Array:
    """Return series [week, ...] moved later by each shift, with zeros for the weeks they lack."""
    weeks = len(series)
    padded = np.pad(series, [(LAGS, LEADS)] + [(0, 0)] * (series.ndim - 1))
    return np.stack([padded[LAGS - shift :][:weeks] for shift in SHIFTS])


def _shifted_sums(instrument: Array, table: Array) -> Array:
    """Return the shifted instrument times each term, summed over series: [week, shift, term].

    All of them follow from one matrix: each week's instrument times each week's amounts.
    """
    shares, weeks = sales_shares(table), np.arange(table.shape[2])
    has_sales = shares[..., 0] > 0
    amounts = table[has_sales]
    amounts = amounts - amounts.mean(axis=1, keepdims=True)
    products = np.tensordot(against_siblings(instrument, shares)[has_sales], amounts, (0, 0))
    products = shifted(products)  # [shift, week, week of the amounts, amount]
    products -= products.mean(axis=1, keepdims=True)
    markdown = np.pad(products[..., MARKDOWN], [(0, 0), (0, 0), (LAGS, LEADS)])
    of_markdown = markdown[:, weeks[:, None], weeks[:, None] + LAGS - SHIFTS]
    return np.concatenate([of_markdown, products[:, weeks, weeks, 1:]], axis=-1).swapaxes(0, 1)
