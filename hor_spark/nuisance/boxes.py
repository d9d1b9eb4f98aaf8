"""The rows without overlap, as a few simple conditions that scoring and SQL can apply again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from hor_spark.model.bins import MISSING_BIN, POOL_BIN, Feature
from hor_spark.model.scope import Bound, Box
from hor_spark.nuisance.sample import Sample
from hor_spark.nuisance.weights import LARGEST_WEIGHT
from hor_spark.stats.cells import Array

_MOST_LEAVES = 24  # enough for a slanted border, and few enough to read in SQL
_EXPECTED_ROWS = 25  # a region must lack so many rows of an arm, for chance to be no explanation
_LEAST_GAIN = 1e-3  # in impurity, so that no box is drawn around stray rows


def boxes_without_overlap(
    sample: Sample, columns: Sequence[Feature], propensities: Array, shares: Array
) -> tuple[Box, ...]:
    """Return boxes around the rows that had almost no chance of some arm.

    Those are the rows with so low a propensity [row, arm], and those in a region that has next to
    no rows of an arm. A smooth model blurs the edge of such a region, and a tree finds it.
    """
    inputs = sample.encoded(sample.encoding([c.ordered for c in columns], _width(columns)))
    by_arm = DecisionTreeClassifier(
        criterion="entropy",
        max_leaf_nodes=_MOST_LEAVES,
        min_samples_leaf=int(_EXPECTED_ROWS / shares.min()),
        min_impurity_decrease=_LEAST_GAIN,
        random_state=0,
    )
    observed = by_arm.fit(inputs, sample.arm, sample.weight).predict_proba(inputs)
    is_low = np.minimum(propensities, observed) * LARGEST_WEIGHT < shares
    return _boxes_around(is_low.any(axis=1), sample, columns)


def _width(columns: Sequence[Feature]) -> int:
    return max(column.size for column in columns)


def _boxes_around(is_inside: Array, sample: Sample, columns: Sequence[Feature]) -> tuple[Box, ...]:
    """Return boxes over the sample's binned columns that hold about the rows in a mask."""
    ordered = [column.ordered for column in columns]
    encoding = replace(sample, arm=is_inside).encoding(ordered, _width(columns))
    classifier = DecisionTreeClassifier(
        max_leaf_nodes=_MOST_LEAVES, min_impurity_decrease=_LEAST_GAIN, random_state=0
    )
    tree = classifier.fit(sample.encoded(encoding), is_inside, sample.weight).tree_

    def below(node: int, bounds: Box) -> Iterator[Box]:
        if tree.children_left[node] < 0:
            if bounds and classifier.classes_[tree.value[node].argmax()]:
                yield bounds
            return
        column = tree.feature[node]
        goes_left = encoding[column, : columns[column].size] <= tree.threshold[node]
        left = _bound(columns[column], goes_left)
        yield from below(tree.children_left[node], (*bounds, left))
        yield from below(
            tree.children_right[node], (*bounds, replace(left, inside=not left.inside))
        )

    return tuple(below(0, ()))


def _bound(column: Feature, holds: Array) -> Bound:
    """Return the condition that a row's bin is in a mask, in the form that a tree's split has."""
    if not column.ordered:
        inside = not holds[POOL_BIN]  # a split never lists the pool
        return Bound(column, tuple(np.flatnonzero(holds == inside).tolist()), inside)
    if (last := np.flatnonzero(holds)[-1]) == MISSING_BIN:
        return Bound(replace(column, cuts=()), (1,), inside=False)
    return Bound(replace(column, cuts=column.cuts[last - 1 : last]), (MISSING_BIN, 1), inside=True)
