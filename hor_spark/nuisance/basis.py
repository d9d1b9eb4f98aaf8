"""Basis functions (indicators and splines) of binned columns, for additive regressions."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from hor_spark.model.bins import Feature
from hor_spark.stats.cells import Array

_FEW_VALUES = 8  # an ordered column with more bins gets a spline, not one indicator per bin


class Basis:
    """The basis of an additive model: indicators or a spline for each binned column.

    `width` is the length of the bin axis, at least the number of bins of any column.
    """

    def __init__(self, columns: Sequence[Feature], width: int) -> None:
        self.shape = len(columns), width
        parts = [_functions(feature, width) for feature in columns]
        self.by_bin = sparse.csr_matrix(sparse.block_diag(parts))  # [column × bin, function]

    def at(self, bins: Array) -> sparse.csr_matrix:
        """Return the sparse design matrix [row, function] for `bins` [column, row]."""
        columns, rows = bins.shape
        indices = (bins + np.arange(columns)[:, None] * self.shape[1]).T.ravel()
        entries = np.ones(len(indices)), indices, np.arange(rows + 1) * columns
        return sparse.csr_matrix(entries, shape=(rows, self.by_bin.shape[0])) @ self.by_bin

    def table(self, coefficients: Array) -> Array:
        """Convert coefficients [function, arm] to a lookup table of terms [column, bin, arm]."""
        return (self.by_bin @ coefficients).reshape(*self.shape, -1)


def has_spline(feature: Feature) -> bool:
    return feature.ordered and feature.size > _FEW_VALUES


def nested_functions(feature: Feature) -> list[Array]:
    """Return a column's functions [bin, function] in groups, of which a model may take some.

    A small table can afford a straight line. The outermost bins have terms of their own, since a
    long tail puts their mean far from their cut.
    """
    functions = _functions(feature, feature.size)
    if not has_spline(feature):
        ranks = np.arange(feature.size, dtype=float)[:, None]
        return [*[ranks] * feature.ordered, functions]
    bins = np.eye(feature.size)
    return [functions[:, 1:2], bins[:, :1], bins[:, 1:2], bins[:, -1:], functions[:, 3:]]


def _functions(feature: Feature, width: int) -> Array:
    """Return the values [bin, function] of one column's basis functions."""
    if not has_spline(feature):
        return np.eye(width, feature.size)
    # A spline in the bin's rank, and a straight line in its value for the tails.
    knots = np.arange(-3, 7) * (feature.size - 2) / 3  # of a cubic in three pieces
    curves = BSpline.design_matrix(np.arange(feature.size - 1.0), knots, 3, True).toarray()
    cuts = np.clip(np.array(feature.cuts, dtype=float), -1e150, 1e150)
    middles = np.r_[2 * cuts[0] - cuts[1], (cuts[1:] + cuts[:-1]) / 2, 2 * cuts[-1] - cuts[-2]]
    functions = np.zeros((width, curves.shape[1] + 2))
    functions[0, 0] = 1  # missing
    line = (middles - middles.mean()) / (middles.std() or 1.0)
    functions[1 : feature.size, 1:] = np.c_[line, curves]
    return functions
