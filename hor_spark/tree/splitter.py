"""The best split of each node, from its histogram.

Every feature is a scan over its bins in some order, with a cut after each bin. An ordered
feature is scanned with the missing bin last, and again with it first if it has rows. A
categorical one is scanned in the order of its shrunken effects. A "pair" is a node and a feature.
"""

from dataclasses import dataclass
from itertools import takewhile
from operator import attrgetter

import numpy as np

from hor_spark.host.threads import on_threads
from hor_spark.model.bins import MISSING_BIN, POOL_BIN
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Estimate
from hor_spark.stats.heterogeneity import cochran, shrunken_order
from hor_spark.stats.pvalues import cut_steps, log_chi2_tail, log_max_tail
from hor_spark.stats.screening import multipliers, predicts_outcome
from hor_spark.tree.rule import Candidate, Correction, SplitRule, log_grouped_tail

_CHUNK_BYTES = 2 << 20  # the search's temporaries are many times its input


@dataclass
class _Scan:
    """The tests of all cuts, with each pair's bins in one order."""

    order: Array  # [pair, bin]
    q: Array  # [pair, cut]; −1 where the cut is not admissible
    gap: Array
    df: Array
    steps: Array


def best_splits(
    histogram: Cells,
    features: Array,
    ordered: Array,
    rule: SplitRule,
    root_rows: Array,
    max_candidates: int,
) -> list[list[Candidate]]:
    """Return each node's splits that pass their test: the best first, and one per feature.

    A node gets at most `max_candidates`. `histogram` is [node, j, bin, *cell] for the features
    `features[node, j]`. `ordered` [feature] is False for categorical features, and `root_rows`
    [node] is the number of rows in the root of each node's tree.
    """

    def search(nodes: Array) -> list[list[Candidate]]:
        return _search(
            histogram[nodes], features[nodes], ordered, rule, root_rows[nodes], max_candidates
        )

    by_chunk = on_threads(search, _chunks(np.arange(len(histogram)), histogram))
    return [candidates for of_nodes in by_chunk for candidates in of_nodes]


def _chunks(indices: Array, array: Array) -> list[Array]:
    """Divide `indices` into chunks that each select about `_CHUNK_BYTES` of `array`."""
    size = max(1, _CHUNK_BYTES // array[0].nbytes)
    return [indices[first : first + size] for first in range(0, len(indices), size)]


def _search(
    histogram: Cells,
    features: Array,
    ordered: Array,
    rule: SplitRule,
    root_rows: Array,
    max_candidates: int,
) -> list[list[Candidate]]:
    """Do the work of `best_splits` for one chunk of nodes."""
    pairs = histogram.reshape(-1, *histogram.shape[2:])
    is_ordered, rows = ordered[features.ravel()], tables.rows(pairs)
    width = pairs.shape[1]

    order = np.tile(np.roll(np.arange(width), -1), (len(pairs), 1))
    favoured = np.zeros(len(pairs), dtype=bool)
    if rule.screens:
        by_outcome = tables.counts(pairs).sum(axis=-2)
        favoured = predicts_outcome(by_outcome[:, order[0]], is_ordered)
    groups_q, groups_df = np.zeros(len(pairs)), np.ones(len(pairs), dtype=int)
    by_category = np.full((2, *rows.shape), np.nan)
    for chunk in _chunks(np.flatnonzero(~is_ordered), pairs):
        groups_q[chunk], df, effects = rule.compare_groups(pairs[chunk])
        by_category[:, chunk], key = effects, shrunken_order(effects, cochran(effects))
        order[chunk], groups_df[chunk] = np.argsort(key, axis=1, kind="stable"), np.maximum(df, 1)
    first = _scan(pairs, rows, order, np.ones(len(pairs), dtype=bool), rule)
    # Missing values alone against the rest is a cut of the first scan already.
    has_missing = is_ordered & (rows[:, MISSING_BIN] > 0)
    second = _scan(
        pairs, rows, np.tile(np.arange(width), (len(pairs), 1)), has_missing, rule, skip=1
    )

    treated_arms = rule.equation.support(pairs[0, 0]).shape[-1] - 1
    all_arms, corrected = rule.tests_all(treated_arms), rule.options.corrected
    all_q, all_df = np.hstack([first.q, second.q]), np.hstack([first.df, second.df])
    # Cuts that leave out a rare arm have fewer degrees of freedom, so their Qs do not compare.
    rank = np.where(all_q < 0, -1, -log_chi2_tail(abs(all_q), all_df)) if all_arms else all_q
    cut = rank.argmax(axis=1)
    q, gap, cut_df = (
        values[np.arange(len(pairs)), cut]
        for values in (all_q, np.hstack([first.gap, second.gap]), all_df)
    )
    steps = np.hstack([first.steps, second.steps])
    cuts = np.maximum((all_q >= 0).sum(axis=1), 1)
    scans = np.maximum((first.q.max(axis=1) >= 0).astype(int) + (second.q.max(axis=1) >= 0), 1)
    tested, q = q >= 0, np.maximum(q, 0)

    log_p = -rank.max(axis=1)
    if corrected:
        by_cuts = log_p + np.log(cuts) if all_arms else log_max_tail(q, steps, scans)
        log_p = np.where(is_ordered, by_cuts, log_grouped_tail(q, groups_q, groups_df, cut_df))
    eligible = tested & (np.abs(gap) >= rule.min_gap) & (q > 0)
    tests = multipliers(tested.reshape(features.shape), favoured.reshape(features.shape)).ravel()
    tests *= 1 if all_arms else treated_arms
    merit = np.where(eligible, -log_p - np.log(tests), -np.inf).reshape(features.shape)
    scan, place = np.divmod(cut, width - 1)
    scanned = np.where(scan[:, None] > 0, second.order, first.order)
    goes_right = _sides(scanned, place, rows, is_ordered)
    own_log_p = np.minimum(log_p + np.log(tests), 0.0)

    def candidate(pair: int) -> Candidate:
        df = cut_df[pair]
        if not corrected:
            correction = Correction(df=df, cut_df=df)
        elif not is_ordered[pair]:
            factor = groups_q[pair] / q[pair]
            correction = Correction(tests[pair], df=groups_df[pair], q_factor=factor, cut_df=df)
        elif all_arms:
            correction = Correction(tests[pair], df=df, cut_df=df, cuts=cuts[pair])
        else:
            correction = Correction(tests[pair], steps[pair][steps[pair] > 0], scans[pair])
        has_groups = max_candidates > 1 and corrected and treated_arms == 1 and groups_df[pair] > 1
        split = Candidate(
            feature=int(features.flat[pair]),
            goes_right=goes_right[pair].copy(),
            rows=rows[pair].copy(),
            left=pairs[pair][~goes_right[pair]].sum(axis=0),
            right=pairs[pair][goes_right[pair]].sum(axis=0),
            q=float(q[pair]),
            correction=correction,
            level=rule.level(rows[pair].sum() / root_rows[pair // features.shape[1]]),
            min_gap=rule.min_gap,
            by_bin=pairs[pair].copy() if has_groups else None,
            categories=None if is_ordered[pair] else Estimate(*by_category[:, pair].copy()),
        )
        return split.with_own_log_p(float(own_log_p[pair])) if corrected else split

    ranked = np.argsort(-merit, axis=1, kind="stable")[:, :max_candidates]
    ranked += np.arange(len(ranked))[:, None] * features.shape[1]
    by_node = (
        (candidate(pair) for pair in node_pairs[eligible[node_pairs]]) for node_pairs in ranked
    )
    return [list(takewhile(attrgetter("is_significant"), candidates)) for candidates in by_node]


def _scan(
    pairs: Cells, rows: Array, order: Array, chosen: Array, rule: SplitRule, skip: int = 0
) -> _Scan:
    """Test every cut of the chosen pairs but the first `skip`."""
    shape = count, cuts = order.shape[0], order.shape[1] - 1
    scan = _Scan(
        order,
        np.full(shape, -1.0),
        np.zeros(shape),
        np.ones(shape, int),
        np.zeros((count, cuts - 1)),
    )
    for chunk in _chunks(np.flatnonzero(chosen), pairs):
        place = chunk[:, None], order[chunk]
        cells = pairs[place]
        # The right side is summed too, not subtracted, so that an empty cell is exactly 0.
        left, right = cells.cumsum(axis=1)[:, :-1], cells[:, ::-1].cumsum(axis=1)[:, -2::-1]
        left, right = map(_with_tables_innermost, (left, right))
        # A cut after an empty bin repeats the one before it.
        is_new_cut = (rows[place][:, :-1] > 0) & (np.arange(cuts) >= skip)
        test = rule.compare(left, right, rule.usable_arms(left, right) & is_new_cut[..., None])
        admissible = ~np.isnan(test.q)
        scan.q[chunk] = np.where(admissible, np.maximum(test.q, 0), -1.0)
        scan.gap[chunk] = np.where(admissible, test.gap, 0.0)
        scan.df[chunk] = np.maximum(test.df, 1)
        scan.steps[chunk] = cut_steps(np.where(admissible, test.u, np.nan))
    return scan


def _with_tables_innermost(cells: Cells) -> Cells:
    """Return the same tables [pair, cut, *cell], laid out so that NumPy's loops run over tables.

    Loops over a table's short axes take several times as long.
    """
    by_cell = np.ascontiguousarray(np.moveaxis(cells, (0, 1), (-2, -1)))
    return np.moveaxis(by_cell, (-2, -1), (0, 1))


def _sides(order: Array, place: Array, rows: Array, is_ordered: Array) -> Array:
    """Return masks [pair, bin] of the bins that go right, including those with no rows.

    Each pair's bins go left up to its `place` in their `order`.
    """
    goes_right = np.empty(rows.shape, dtype=bool)
    np.put_along_axis(goes_right, order, np.arange(rows.shape[1]) > place[:, None], axis=1)
    seen, present = rows > 0, np.s_[:, MISSING_BIN + 1 :]
    right_is_larger = (rows * goes_right).sum(axis=1) >= (rows * ~goes_right).sum(axis=1)

    by_value = goes_right.copy()
    # Missing against present needs no cut at all.
    by_value[present] &= (goes_right & seen)[present].any(axis=1, keepdims=True)
    np.copyto(by_value[:, MISSING_BIN], right_is_larger, where=~seen[:, MISSING_BIN])

    # Unseen categories go with the pool, and the pool goes right.
    pool_goes_right = np.where(seen[:, POOL_BIN], goes_right[:, POOL_BIN], right_is_larger)
    by_category = (goes_right == pool_goes_right[:, None]) | ~seen
    return np.where(is_ordered[:, None], by_value, by_category)
