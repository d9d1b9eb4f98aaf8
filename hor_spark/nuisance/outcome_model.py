"""The outcome model: what a row's columns lead one to expect of it, whatever its arm.

It is an additive regression on the bins, with an intercept for each arm. Its normal equations are
sums over all rows, so no row comes to the driver and their order cannot matter.

Independent rows share one model, which has so few terms that a row hardly predicts itself. With
clusters, a term could stand for a single cluster, so each row takes a model of other clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hor_spark.engine.block import Block
from hor_spark.engine.cross_tables import cross_tables
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.keys import Purpose, uniform
from hor_spark.model.bins import Feature
from hor_spark.nuisance.basis import nested_functions
from hor_spark.nuisance.scorer import additive
from hor_spark.stats.cells import Array

_ROWS_PER_TERM = 40  # with fewer, the residuals understate an effect's variance by over 5%
_RIDGE_ROWS = 1.0  # it settles the terms that repeat others, and bins that a fold has not seen
_MOST_COLUMNS = 20
_MOST_SUMS = 4 << 20  # in the tables of all pairs of columns


@dataclass(frozen=True)
class OutcomeModel:
    """Called on a block, it adds the column `expected`, on the scale of the counted outcome."""

    columns: Sequence[int]  # their indices in a block's bins, the most useful first
    table: Array  # [column, bin, fold]: the terms for the rows of each fold
    largest: float  # no prediction is larger in size
    seed: int
    # The share of the residuals' variance that the model has absorbed by fitting the same rows.
    leverage: float

    def __call__(self, block: Block) -> Block:
        by_fold = additive(self.table, block.bins[list(self.columns)])
        expected = by_fold[np.arange(len(block)), _folds(self.seed, block)]
        return block.with_columns(expected=expected.clip(-self.largest, self.largest))


def _folds(seed: int, block: Block) -> Array:
    """Return each row's fold, which has a bit for the half that each of its clusters is in."""
    folds = np.zeros(len(block), dtype=np.uint8)
    for bit, keys in enumerate(block.get("clusters", ())):
        folds |= (uniform(keys, seed, Purpose.OUTCOME, bit) < 0.5).astype(np.uint8) << bit
    return folds


def _arm_and_bins(arms: int, columns: list[int], block: Block) -> Array:
    return np.vstack([block.arm(arms).astype(np.uint8), block.bins[columns]])


class _Group(NamedTuple):
    """Terms that enter the model together."""

    column: int  # its place among the model's candidates
    terms: Array  # their indices in the normal equations


def learn_outcome_model(
    counter: RowCounter,
    candidates: Sequence[tuple[int, Feature]],
    cluster_columns: int,
    effective_rows: float,
    seed: int,
) -> OutcomeModel | None:
    """Regress the value that `counter` sums on some of the candidates, in two passes.

    Each candidate is a column's index in the blocks' bins with its `Feature`, the most promising
    first. Returns None if none is worth its terms.
    """
    arms, folds = counter.statistics.arms, 2**cluster_columns
    candidates = _affordable(candidates, arms, folds)
    sizes = [arms, *(feature.size for _, feature in candidates)]
    by = partial(_arm_and_bins, arms, [index for index, _ in candidates])
    crossed = partial(
        cross_tables, by=by, sizes=sizes, group_of=partial(_folds, seed), groups=folds
    )
    is_weighted = (1, 0) in counter.statistics.moments  # mere counts are quicker
    weights = crossed(counter.summing(moments=((int(is_weighted), 0),)))[:, 0]
    by_arm = crossed(counter.summing(moments=((1, 1), (1, 2))), leading=1)
    totals = by_arm[:, 0, :arms].sum(axis=1)

    nested = [nested_functions(feature) for _, feature in candidates]
    basis = linalg.block_diag(np.eye(arms), *(np.hstack(parts) for parts in nested))
    size = np.trace(weights[:, :arms, :arms], axis1=1, axis2=2)
    ridge = np.diag(np.where(np.arange(basis.shape[1]) < arms, 1e-6, _RIDGE_ROWS))
    ridge *= size.sum() / counter.statistics.rows
    grams, targets = basis.T @ weights @ basis, totals @ basis
    squares = by_arm[:, 1, :arms, :arms].sum()
    groups = _groups(nested, arms)
    chosen = _chosen(
        grams.sum(axis=0) + ridge, targets.sum(axis=0), squares, groups, arms, effective_rows
    )
    if not chosen or not size.all():
        return None

    terms = np.concatenate([np.arange(arms), *(group.terms for group in chosen)])
    used = list(dict.fromkeys(group.column for group in chosen))
    table, starts = np.zeros((len(used), max(sizes), folds)), np.cumsum(sizes)
    for fold in range(folds):  # it learns from the fold that shares no cluster with it
        gram, target = (grams[~fold] + ridge)[np.ix_(terms, terms)], targets[~fold, terms]
        by_bin = basis[:, terms] @ np.linalg.solve(gram, target)
        for place, column in enumerate(used):
            table[place, : sizes[column + 1], fold] = by_bin[starts[column] : starts[column + 1]]
        table[0, :, fold] += np.diag(weights[~fold])[:arms] @ by_bin[:arms] / size[~fold]
    leverage = 0.0 if cluster_columns else (len(terms) - arms) / effective_rows
    columns = [candidates[column][0] for column in used]
    return OutcomeModel(columns, table, counter.statistics.largest_value, seed, leverage)


def _affordable(
    candidates: Sequence[tuple[int, Feature]], arms: int, folds: int
) -> Sequence[tuple[int, Feature]]:
    """Return as many of the first candidates as the tables of their pairs have room for."""
    sizes = np.array([feature.size for _, feature in candidates[:_MOST_COLUMNS]])
    width = np.maximum.accumulate(np.maximum(sizes, arms))
    sums = sizes.cumsum() * np.arange(1, len(sizes) + 1) * width * folds
    return candidates[: max(int((sums <= _MOST_SUMS).sum()), 1)]


def _groups(nested: list[list[Array]], first_term: int) -> list[_Group]:
    groups = []
    for column, parts in enumerate(nested):
        for functions in parts:
            groups.append(_Group(column, first_term + np.arange(functions.shape[1])))
            first_term += functions.shape[1]
    return groups


def _chosen(
    gram: Array, target: Array, squares: float, groups: list[_Group], arms: int, rows: float
) -> list[_Group]:
    """Add groups of terms to the arms' intercepts, the best first, while the BIC improves."""

    def residual(chosen: list[_Group]) -> float:
        terms = np.concatenate([np.arange(arms), *(group.terms for group in chosen)])
        fitted = target[terms] @ np.linalg.solve(gram[np.ix_(terms, terms)], target[terms])
        return float(max(squares - fitted, 1e-12 * squares))

    def bic(chosen: list[_Group]) -> float:
        terms = sum(len(group.terms) for group in chosen)
        if terms * _ROWS_PER_TERM > rows:
            return np.inf
        return float(rows * np.log(residual(chosen)) + terms * np.log(rows))

    chosen: list[_Group] = []
    left = dict(enumerate(groups))
    while left:
        scores = {number: bic([*chosen, group]) for number, group in left.items()}
        best = min(scores, key=scores.__getitem__)
        if scores[best] >= bic(chosen):
            break
        chosen.append(left.pop(best))
    return chosen
