"""Which columns predict the outcome on their own, judged from the root's histogram."""

from collections.abc import Sequence

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.equation import Equation
from hor_spark.stats.pvalues import log_chi2_tail

_LEVEL = 0.001  # of the test that a column predicts anything
_FEWEST_OF_EACH = 20  # zeros and other outcomes, before a column can give the outcome away
_SUSPECT_SHARE = 0.9  # of the outcome's variance, for one column
_FEW_BINS = 8


def explained_shares(difference: Equation, histogram: Cells, columns: Sequence[Feature]) -> Array:
    """Return the share of the outcome's variance within arms that each column explains.

    `histogram` [column, bin, *cell] holds tables of the `difference`. The share is 0 for a column
    that explains no more than chance would.
    """
    by_arm = histogram.sum(axis=(2, 4))
    size, total = np.moveaxis(difference.sums(by_arm), -1, 0)
    mean = divide(total[0].sum(axis=0), size[0].sum(axis=0), 0.0)
    (weights, products), (_, squares) = np.moveaxis(difference.squares(by_arm[0].sum(axis=0)), 0, 2)
    variance = (squares - 2 * mean * products + mean**2 * weights).sum() / weights.sum()
    effective_rows = size[0].sum() ** 2 / weights.sum()
    shares = np.zeros(len(columns))
    for j, column in enumerate(columns):
        starts = column.group_starts()
        group_size = np.add.reduceat(size[j].sum(axis=1), starts)
        excess = np.add.reduceat((total[j] - mean * size[j]).sum(axis=1), starts)
        share = divide(divide(excess**2, group_size, 0.0).sum(), variance * size[j].sum(), 0.0)
        df = max(int(np.count_nonzero(group_size)) - 1, 1)
        is_clear = log_chi2_tail(share * effective_rows, df) < np.log(_LEVEL)
        if is_clear:
            shares[j] = share - df / effective_rows
    return shares


def restates_outcome(difference: Equation, by_bin: Cells) -> bool:
    """Return whether a column, with these tables [bin, *cell], seems to be set by the outcome.

    An order's value is such a column, and so is a visit that every purchase needs. What was known
    before the treatment is hardly ever so sure.
    """
    counts = tables.counts(by_bin).sum(axis=1)
    zeros, others = counts[counts[:, 0].argmax()]
    if (
        counts.sum(axis=0).min() >= _FEWEST_OF_EACH
        and not others
        and 2 * zeros > counts[:, 0].sum()
    ):
        return True
    # The outermost bins are left out, since a long tail varies within them even if it is a copy.
    filled = np.flatnonzero(counts.any(axis=1))
    inner = filled[1:-1] if len(filled) > _FEW_BINS else filled
    squares = difference.squares(by_bin[inner].sum(axis=(1, 2, 3)))

    def spread(sums: Array) -> Array:
        return sums[..., 1, 1] - divide(sums[..., 0, 1] ** 2, sums[..., 0, 0], 0.0)

    return bool(spread(squares).sum() < (1 - _SUSPECT_SHARE) * spread(squares.sum(axis=0)))
