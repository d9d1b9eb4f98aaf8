"""How many unbought rows to audit."""

import math
from collections.abc import Sequence

from scipy.special import gammaincinv

_Z_POWER = 0.8416212335729143  # the normal quantile for 80% power


def audit_size(
    ratio: float,
    critical_q: float,
    groups: Sequence[tuple[float, float]],
    purchases: Sequence[float],
    min_cell: float,
) -> int | None:
    """Return how many unbought rows to audit, to detect odds ratios a factor `ratio` apart.

    The test has the threshold `critical_q` and 80% power. Returns None if no audit is large enough.

    Each of the two `groups` is (w, s): its share w of all unbought rows, and the share s of its
    unbought rows that were discounted. An audit of n rows adds Σ 1/(n·w·s(1 − s)) to the variance Σ
    1/count of the cells in `purchases`.
    """
    if min(purchases) < max(min_cell, 1) or not all(w > 0 and 0 < s < 1 for w, s in groups):
        return None
    allowed = (math.log(ratio) / (math.sqrt(critical_q) + _Z_POWER)) ** 2
    room = allowed - sum(1 / n for n in purchases)
    if room <= 0:
        return None
    # The smallest audited cell must also be nearly sure to reach `min_cell`.
    filling = gammaincinv(max(min_cell, 1), 0.98) / min(w * min(s, 1 - s) for w, s in groups)
    return math.ceil(max(sum(1 / (w * s * (1 - s)) for w, s in groups) / room, filling))
