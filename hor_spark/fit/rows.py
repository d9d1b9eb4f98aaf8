"""From a table on either engine to packed blocks, in two steps: staging, and packing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hor_spark.engine.base import Blocks, Source, Summaries
from hor_spark.engine.block import Block
from hor_spark.engine.draws import hold_out
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.staging import RowStager, lacking
from hor_spark.engine.statistics import Statistics, logged_probability
from hor_spark.errors import InputError
from hor_spark.estimation.rows import PackedRows
from hor_spark.fit.columns import counted_columns
from hor_spark.fit.encoding import Encoding
from hor_spark.fit.features import confounder_bins
from hor_spark.fit.method import Method
from hor_spark.fit.till import with_money
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import Diagnostics, Remarks, remark
from hor_spark.model.roles import recorded_roles
from hor_spark.model.tree import Node, Tree
from hor_spark.model.values import Kind, kind_of
from hor_spark.nuisance import sample
from hor_spark.nuisance.overlap import warnings
from hor_spark.nuisance.weights import LARGEST_WEIGHT, assign_folds
from hor_spark.options import FitOptions
from hor_spark.progress import log, step

_LARGEST_NODE = 256 << 20  # bytes of one node's histogram


@dataclass(frozen=True)
class Prepared:
    """All that is settled before a tree grows."""

    encoding: Encoding
    method: Method
    rows: PackedRows
    remarks: Remarks

    @property
    def options(self) -> FitOptions:
        return self.method.options

    def after(self, earlier: Remarks) -> "Prepared":
        """Return the same, with the remarks of an earlier attempt first."""
        return replace(self, remarks=earlier + self.remarks)

    def model(self, nodes: tuple[Node, ...], later: Remarks) -> Tree:
        """Return the fitted tree with these nodes. `later` are the remarks made since preparing."""
        remarks = self.remarks + later
        return Tree(
            options=self.method.stored_options(),
            arms=self.rows.arms,
            features=self.rows.features,
            nodes=nodes,
            left_out=self.encoding.left_out,
            notes=remarks.notes,
            diagnostics=remarks.diagnostics,
        )


@dataclass(frozen=True)
class Staged:
    """Rows that were read, with a sketch of each column whose bins are still open."""

    encoding: Encoding
    method: Method
    stager: RowStager
    blocks: Blocks
    sketches: Summaries
    source: Source

    def pack(
        self, features: tuple[Feature, ...] = (), notes: Sequence[str] = (), valued: bool = False
    ) -> Prepared:
        """Return the rows packed, drawn into their parts, weighted, and with their evidence.

        `features` are the bins that were chosen for the sketched columns, and `notes` are on those.
        Rows get their money if they have prices, and also if they are to be `valued` without.
        """
        encoding, options = self.encoding, self.method.options
        confounders = [
            confounder_bins(name, self.stager.sketched[name], self.sketches[name])
            for name in options.confounders
        ]
        remarks = self._remarks(notes)
        every = (*self.stager.binned, *features)
        width = max((feature.size for feature in every), default=1)
        counter = RowCounter(self.blocks, _statistics(encoding, self.method), width)
        _check_size(counter, len(every))
        self.blocks.pack((*features, *confounders), list(_random_steps(options)))
        rows = PackedRows(
            every,
            encoding.arms,
            encoding.purchases,
            counter,
            options.holdout > 0,
            options.seed,
            encoding.extremes,
        )
        if confounders:
            remarks += _weigh(rows, confounders)
        method = self.method
        if (valued or options.amounts or options.trees) and not self.stager.roles.dose:
            rows, on_money = with_money(rows, encoding, method, list(self.stager.roles.amounts))
            remarks += on_money
        examined = method.design.examine(rows, method.rule, method.variance, self.source)
        method = replace(method, design=examined.design)
        return Prepared(encoding, method, examined.rows, remarks + examined.remarks)

    def _remarks(self, on_features: Sequence[str]) -> Remarks:
        # A visit table's own notes were logged when it was made.
        recorded, encoding = recorded_roles(self.source.schema), self.encoding.remarks
        carried = (
            Remarks(recorded.notes, Diagnostics(funnel=recorded.funnel)) if recorded else Remarks()
        )
        return carried + remark(
            [*encoding.notes, *self._lacking(), *on_features], encoding.diagnostics
        )

    def _lacking(self) -> list[str]:
        roles = self.stager.roles
        for role, name in roles.probabilities.items():
            if rows := self.sketches[lacking(role)].total:
                raise InputError(
                    f"{role} {name!r} is missing on {rows:,} unbought rows. Each of them needs one."
                )
        if roles.cluster and (rows := self.sketches[lacking("cluster")].total):
            return [f"The cluster columns have {rows:,} blanks. A column's blanks are one cluster."]
        return []


@contextmanager
def staged(
    source: Source,
    encoding: Encoding,
    method: Method,
    *,
    binned: tuple[Feature, ...] = (),
    sketched: Mapping[str, Kind] | None = None,
) -> Iterator[Staged]:
    """Read the table in one pass, and hold its rows on the engine until the block ends.

    The features are those that are `binned` already, and those that are to be `sketched`.
    """
    options, schema = method.options, source.schema
    confounders = {name: kind_of(schema.field(name).type) for name in options.confounders}
    open_bins = {name: kind for name, kind in confounders.items() if kind} | dict(sketched or {})
    key = _key_columns(encoding, method, list(open_bins))
    evidence = method.design.evidence(options, schema)
    stager = RowStager(encoding.coding, counted_columns(options), binned, open_bins, key, evidence)
    with step("Reading and packing rows"):
        blocks, sketches = source.stage(stager.columns, stager)
    try:
        yield Staged(encoding, method, stager, blocks, sketches, source)
    finally:
        blocks.release()


def _key_columns(encoding: Encoding, method: Method, sketched: list[str]) -> tuple[str, ...] | None:
    """Return what a row's own key hashes: columns, () for its position, or None for no key."""
    options, units = method.options, method.variance.units
    sampled_from = encoding.rows if options.confounders or options.trees else 0
    if method.design.learns_from_purchases(options):
        sampled_from = encoding.purchases
    draws = options.holdout or options.stability or options.trees or options.confounders
    if sampled_from <= sample.SAMPLE_ROWS and (units or not draws):
        return None
    if options.id or units:
        return options.id or (*units, *sketched)
    log.warning(
        "Random choices follow the rows' positions, so another order or partitioning gives a "
        "slightly different model. Set id or cluster to prevent that."
    )
    return ()


def _statistics(encoding: Encoding, method: Method) -> Statistics:
    coding, weight = encoding.coding, encoding.extremes.get("weight", (1.0, 1.0))[1]
    return Statistics(
        arms=coding.arms.places,
        rows=encoding.rows,
        strata=max(len(coding.strata), 1),
        moments=method.equation.moments,
        largest_weight=weight * (LARGEST_WEIGHT if method.options.confounders else 1),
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
    if options.confounders:
        yield partial(assign_folds, options.seed)
    if options.holdout:
        yield partial(hold_out, options.holdout, options.seed)


def _weigh(rows: PackedRows, confounders: Sequence[Feature]) -> Remarks:
    with step("Learning propensity weights"):
        from hor_spark.nuisance.weighting import weigh

        places = np.arange(len(confounders), dtype=np.int32) + len(rows.features)
        counter = replace(rows.all, width=max(column.size for column in confounders))
        weights = weigh(counter, confounders, places, rows.arms, rows.seed)
    return remark(warnings(weights), Diagnostics(weights=weights))
