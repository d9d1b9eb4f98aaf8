"""Turning a table into blocks of binned rows, in two steps.

Staging reads the rows and sketches each column's values. Packing then replaces the values by the
bins that were chosen from those sketches.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hor_spark.designs.columns import counted_columns
from hor_spark.designs.encoding import Encoding
from hor_spark.engine.base import Blocks, Source, Summaries
from hor_spark.engine.block import Block
from hor_spark.engine.draws import hold_out
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.profile import RoleColumns
from hor_spark.engine.staging import RowStager, lacking
from hor_spark.engine.statistics import Statistics, logged_probability
from hor_spark.errors import InputError
from hor_spark.estimation.market.panel import PanelColumns
from hor_spark.estimation.rows import PackedRows
from hor_spark.fit.features import confounder_bins
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import CORRECTED, Diagnostic, Diagnostics
from hor_spark.model.reports import Holdout
from hor_spark.model.router import ROOT_ONLY
from hor_spark.model.values import Kind, kind_of, parts_of
from hor_spark.nuisance import sample
from hor_spark.nuisance.weights import LARGEST_WEIGHT, assign_folds
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats import cells as tables

_LARGEST_NODE = 256 << 20  # the most bytes in one node's histogram, which must fit in memory


@dataclass(frozen=True)
class Staged:
    """Rows that were read into blocks, with a sketch of each column that has no bins yet."""

    source: Source
    encoding: Encoding
    diagnostics: Diagnostics
    stager: RowStager
    blocks: Blocks
    sketches: Summaries

    @cached_property
    def confounders(self) -> tuple[Feature, ...]:
        """The confounders, with bins chosen from their sketches."""
        return tuple(
            confounder_bins(name, self.stager.sketched[name], self.sketches[name])
            for name in self.encoding.options.weighted_confounders
        )

    def pack(self, features: tuple[Feature, ...] = ()) -> PackedRows:
        """Replace the blocks' values by bins, and assign rows to any folds and holdout.

        `features` are the bins that were chosen for the sketched columns.
        """
        encoding, options = self.encoding, self.encoding.options
        all_features = (*self.stager.binned, *features)
        width = max((feature.size for feature in all_features), default=1)
        counter = RowCounter(self.blocks, _statistics(encoding), width)
        _check_size(counter, len(all_features))
        self.blocks.pack((*features, *self.confounders), list(_random_steps(options)))
        return PackedRows(
            features=all_features,
            arms=encoding.arms,
            purchases=encoding.purchases,
            all=counter,
            has_holdout=options.holdout > 0,
            seed=options.seed,
            extremes=encoding.extremes,
        )


@contextmanager
def stage(
    source: Source,
    encoding: Encoding,
    diagnostics: Diagnostics,
    *,
    binned: tuple[Feature, ...] = (),
    sketched: Mapping[str, Kind] | None = None,
    panel: PanelColumns | None = None,
) -> Iterator[Staged]:
    """Read the table into blocks in one pass, and keep them until the `with` statement ends.

    `binned` are features whose bins are known, as from a fitted model. `sketched` gives the kinds
    of the columns whose bins are still to be chosen.
    """
    options, schema = encoding.options, source.schema
    confounders = {name: kind_of(schema.field(name).type) for name in options.weighted_confounders}
    to_sketch = {name: kind for name, kind in confounders.items() if kind} | dict(sketched or {})
    key = _key_columns(encoding, list(to_sketch))
    if key == ():
        diagnostics.announce(Diagnostic("draws_by_position"))
    readers = tuple(filter(None, (encoding.design.column_reader(options, schema), panel)))
    roles = counted_columns(options, encoding.attempt.repairs)
    market = panel.market if panel else options.market * encoding.has_market
    stager = RowStager(encoding.coding, roles, binned, to_sketch, key, readers, market)
    with step("Reading the data"):
        blocks, sketches = source.stage(stager.columns, stager)
    try:
        _check_gaps(stager.roles, sketches, diagnostics)
        yield Staged(source, encoding, diagnostics, stager, blocks, sketches)
    finally:
        blocks.release()


def _check_gaps(roles: RoleColumns, sketches: Summaries, diagnostics: Diagnostics) -> None:
    """Raise if an unbought row lacks its score or reference, and note rows without a cluster."""
    for role, name in roles.probabilities.items():
        if rows := sketches[lacking(role)].total:
            raise InputError(
                f"{role} {name!r} is missing on {rows:,} unbought rows. Each of them needs one."
            )
    if roles.cluster and (rows := sketches[lacking("cluster")].total):
        diagnostics.add("blank_clusters", CORRECTED, rows=rows)


def _key_columns(encoding: Encoding, sketched: list[str]) -> tuple[str, ...] | None:
    """Return the columns to hash into a per-row key for random draws.

    An empty tuple means the row's position. None means that no key is needed, because nothing is
    drawn, or only whole clusters are.
    """
    options, cluster = encoding.options, encoding.options.cluster
    sampled_from = encoding.rows if options.weighted_confounders or options.trees else 0
    if encoding.design.learns_from_purchases(options):
        sampled_from = encoding.purchases
    has_random_draws = (
        options.holdout or options.stability or options.trees or options.weighted_confounders
    )
    if sampled_from <= sample.SAMPLE_ROWS and (cluster or not has_random_draws):
        return None
    if options.id or cluster:
        return options.id or (*parts_of(*cluster), *sketched)
    return ()


def _statistics(encoding: Encoding) -> Statistics:
    """Return the shape of the count tables, the moments that they sum, and bounds on the terms."""
    coding = encoding.coding
    largest_weight = encoding.extremes.get("weight", (1.0, 1.0))[1]
    return Statistics(
        arms=coding.arms.places,
        rows=encoding.rows,
        strata=max(len(coding.strata), 1),
        moments=encoding.equation.moments,
        largest_weight=largest_weight
        * (LARGEST_WEIGHT if encoding.options.weighted_confounders else 1),
        largest_value=max(
            abs(end - coding.origin) for end in encoding.extremes.get("outcome", [1])
        ),
        treated=logged_probability if coding.fractional else None,
    )


def _check_size(counter: RowCounter, columns: int) -> None:
    size = 8 * columns * counter.width * int(np.prod(counter.statistics.raw_shape))
    if size > _LARGEST_NODE:
        raise InputError(
            f"One node's histogram would take {size >> 20:,} MB, and the limit is "
            f"{_LARGEST_NODE >> 20}. Use fewer features, bins, arms or strata."
        )


def _random_steps(options: FitOptions) -> Iterator[Callable[[Block], Block]]:
    """Yield the block transformations that assign cross-fitting folds and the holdout."""
    if options.weighted_confounders:
        yield partial(assign_folds, options.seed)
    if options.holdout:
        yield partial(hold_out, options.holdout, options.seed)


def check_holdout(rows: PackedRows, options: FitOptions, diagnostics: Diagnostics) -> None:
    """Report the numbers of search rows and held-out rows. Raise `InputError` if either is 0."""
    if not rows.has_holdout:
        return
    search, held = (
        round(float(tables.rows(counter.of_rows().tables(ROOT_ONLY, [0])[0, 0])))
        for counter in (rows.searching(), rows.estimating())
    )
    if not (search and held):
        raise InputError(
            f"holdout={options.holdout:g} leaves {search:,} rows for the splits and {held:,} for "
            "the intervals. There are too few rows or clusters."
        )
    diagnostics.report(holdout=Holdout(search, held))
    if unused := rows.total - search - held:
        diagnostics.add("rows_outside_holdout", rows=unused)
