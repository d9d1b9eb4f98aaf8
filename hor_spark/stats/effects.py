"""Effects of each treated arm against the control, with their variances."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.stats.cells import Array, Cells, counts

Z_95 = 1.959963984540054


class Estimate(NamedTuple):
    """Effects on the scale where they are compared (log, for ratios). NaN is not estimable."""

    value: Array
    variance: Array

    def interval(self) -> tuple[Array, Array]:
        """The 95% Wald interval."""
        half = Z_95 * np.sqrt(self.variance)
        return self.value - half, self.value + half


@dataclass(frozen=True)
class OddsRatio:
    """Woolf's estimate: log n11 − log n10 − log n01 + log n00, with variance Σ 1/n."""

    continuity: float = 0.5

    def estimate(self, cells: Cells) -> Estimate:
        """One effect per treated arm: [..., arms − 1]."""
        raw = counts(cells)
        unbought, bought = raw[..., 0] + self.continuity, raw[..., 1] + self.continuity
        usable = (raw[..., 0] + raw[..., 1] > 0) & (unbought > 0) & (bought > 0)
        unbought, bought = np.where(usable, unbought, np.nan), np.where(usable, bought, np.nan)
        log_odds, variance = np.log(bought / unbought), 1 / unbought + 1 / bought
        return Estimate(
            log_odds[..., 1:] - log_odds[..., :1], variance[..., 1:] + variance[..., :1]
        )

    def natural(self, value: Array) -> Array:
        return np.exp(value)


def best_arm(effects: Estimate, usable: Array | bool = True) -> Estimate:
    """A node's one value: the largest effect among usable arms, with that arm's variance.

    With several treated arms the value is floored at 0, which stands for "do not treat".
    """
    value = np.where(usable, effects.value, np.nan)
    if value.shape[-1] == 1:
        return Estimate(value[..., 0], effects.variance[..., 0])
    best = np.where(np.isnan(value), -np.inf, value).argmax(axis=-1)[..., None]
    top = np.take_along_axis(value, best, axis=-1)[..., 0]
    return Estimate(np.maximum(top, 0), np.take_along_axis(effects.variance, best, axis=-1)[..., 0])
