"""The Qini curve and a policy's value, from the tables of groups of rows.

Both are smooth functions of the groups' linear sums, so a numerical gradient gives their variance.
"""

from collections.abc import Callable

import numpy as np

from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Equation
from hor_spark.stats.pvalues import log_chi2_tail

_STEP = 1e-6  # the relative step of the central differences
_ELEMENTS_AT_ONCE = 1 << 21  # perturbed sums in one batch of `gradient`: 16 MB


def shares_differ(size: Array, rows: Array) -> bool:
    """Return whether the treated share differs between groups, by Pearson's test at 0.1%.

    `size` [group, (control, treated)] gives the shares, and `rows` [group] the sample sizes.
    """
    used = (size.sum(axis=1) > 0) & (rows > 0)
    share, rows = size[used, 1] / size[used].sum(axis=1), rows[used]
    mean = np.average(share, weights=rows) if len(rows) > 1 else 0.0
    if not 0 < mean < 1:
        return False
    q = rows @ (share - mean) ** 2 / (mean * (1 - mean))
    return bool(log_chi2_tail(q, len(rows) - 1) < np.log(0.001))


def qini_curve(equation: Equation, arm: int, sums: Array) -> tuple[Array, Array, Array]:
    """Return the share of rows targeted, the gain Y_T − Y_C · N_T/N_C, and all N_T.

    `sums` is [..., group, stratum, arm, outcome, sum] with one stratum, and the groups in the order
    in which they would be treated. The curve starts at the origin, which is not listed.
    """
    full = np.nan_to_num(equation.completed(sums.cumsum(axis=-5)))
    size, mean = full[..., 0, :, :, 0].sum(axis=-1), equation.means(full)[..., 0, :]
    # Until a control row comes, there is nothing to subtract.
    gain = size[..., arm] * (np.nan_to_num(mean[..., arm]) - np.nan_to_num(mean[..., 0]))
    both = size[..., arm] + size[..., 0]
    return divide(both, both[..., -1:]), gain, size[..., -1, arm]


def qini_area(equation: Equation, arm: int, sums: Array) -> Array:
    """Return the area between the curve and random targeting, per treated row: [..., 1]."""
    share, gain, treated = qini_curve(equation, arm, sums)
    width = np.diff(share, prepend=0.0)
    area = (width * (gain - np.diff(gain, prepend=0.0) / 2)).sum(axis=-1)
    return divide(area - gain[..., -1] / 2, treated)[..., None]


def policy_values(
    equation: Equation, choices: Array, worth: Array, contacts: Array, sums: Array
) -> Array:
    """Return each policy's mean value per row: [..., policy].

    `choices` [policy, group] are arms, `worth` [group, arm] multiplies the mean outcome, and
    `contacts` [group, arm] is taken off.
    """
    size = sums[..., 0].sum(axis=(-3, -2, -1))
    values = equation.means(equation.completed(sums))[..., 0, :] * worth - contacts
    chosen = values[..., np.arange(len(worth)), choices]
    return np.where(size[..., None, :] > 0, chosen * size[..., None, :], 0).sum(axis=-1) / size.sum(
        axis=-1, keepdims=True
    )


def gradient(function: Callable[[Array], Array], sums: Array) -> Array:
    """Return the gradient of `function` at `sums` by central differences: [*sums.shape, output].

    `function` must accept a leading batch axis. A sum that is 0 has no rows, and its derivative is
    set to 0.
    """
    flat, used = sums.ravel(), np.flatnonzero(sums)
    derivatives = np.zeros((len(flat), function(sums).shape[-1]))
    for indices in np.array_split(used, 1 + len(used) * len(flat) // _ELEMENTS_AT_ONCE):
        step = np.zeros((len(indices), len(flat)))
        step[np.arange(len(indices)), indices] = _STEP * flat[indices]
        above, below = (function((flat + s).reshape(-1, *sums.shape)) for s in (step, -step))
        derivatives[indices] = (above - below) / (2 * _STEP * flat[indices, None])
    return np.nan_to_num(derivatives).reshape(*sums.shape, -1)
