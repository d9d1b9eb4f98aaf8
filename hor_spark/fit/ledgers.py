"""Counting a book in the nodes of a router, and freezing its tables as ledgers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.estimation.money.row_amounts import ValueTerms
from hor_spark.estimation.money.values import ValueEstimator
from hor_spark.fit.method import book_under
from hor_spark.fit.rows import Prepared
from hor_spark.model.diagnostics import ValueLayout
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.router import Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells, finite
from hor_spark.stats.clusters import DesignEffect

Ledgers = tuple[OutcomeMeans | None, ...]  # by treated arm


@dataclass(frozen=True)
class Counted:
    """The tables and ledgers of a router's root, which is node 0, and of some of its leaves."""

    cells: Mapping[int, Cells]
    ledgers: Mapping[int, Ledgers]


@dataclass(frozen=True)
class Bookkeeper:
    """A fit's book, and the counter of its tables."""

    prepared: Prepared
    layout: ValueLayout
    book: ValueEstimator
    counter: RowCounter

    @classmethod
    def of(
        cls, prepared: Prepared, counter: RowCounter, tree: Router | None = None
    ) -> "Bookkeeper":
        """Return the keeper of the rows that `counter` counts. `tree` is a router of features."""
        method, rows = prepared.method, prepared.rows
        assert rows.money
        in_leaves = tree if tree and tree.depth else None
        counter, ratios = method.design.centred_for_money(counter, in_leaves) or (counter, None)
        layout = ValueLayout(rows.money.kinds, ratios)
        book = book_under(method.stored_options(), rows.arms, layout)
        return cls(
            prepared, layout, book, counting(counter, ValueTerms(book, rows.money), book.moments)
        )

    def tables(self, router: Router, leaves: Sequence[int]) -> dict[int, Cells]:
        """Return the tables of these leaves, and under 0 their sum."""
        found = self.counter.tables(router, leaves)[:, 0]
        return dict(zip(leaves, found, strict=True)) | {0: found.sum(axis=0)}

    def count(self, router: Router, leaves: Sequence[int]) -> Counted:
        """Return their ledgers too. That takes one pass, and with clusters two."""
        cells = self.tables(router, leaves)
        book = self.book.knowing(cells[0])
        design_effects = self.prepared.method.variance.of_nodes(router, cells, self.counter, book)
        ledgers = {
            node: _frozen(book, own, design_effects.get(node)) for node, own in cells.items()
        }
        return Counted(cells, ledgers)


def _frozen(book: ValueEstimator, cells: Cells, design_effect: DesignEffect | None) -> Ledgers:
    levels, covariance = book.levels(book.sums(cells)), book.level_covariance(cells)
    gains, row_variances = book.estimate(cells).value, book.row_variance(cells)
    factors, df = design_effect or DesignEffect(np.ones(len(gains)), np.full(len(gains), np.inf))
    rows, found = tables.arm_rows(cells), []
    for arm, own in enumerate(levels):
        known = np.isfinite(own).all(axis=0)
        both = np.tile(known, 2)
        ledger = OutcomeMeans(
            kinds=tuple(np.array(book.kinds)[known].tolist()),
            levels=tuple(own.ravel()[both].tolist()),
            covariance=tuple(map(tuple, (covariance[arm][both][:, both] * factors[arm]).tolist())),
            df=finite(df[arm]),
            row_variance=finite(row_variances[arm]) or 0.0,
        )
        usable = np.isfinite(gains[arm] * factors[arm]) and min(rows[0], rows[arm + 1]) > 1
        found.append(ledger if usable else None)
    return tuple(found)
