"""How many unbought rows to audit."""

import math
from collections.abc import Sequence

from scipy.special import gammaincinv

_Z_POWER = 0.8416212335729143  # for 80%


def audit_size(
    ratio: float,
    critical_q: float,
    groups: Sequence[tuple[float, float]],
    purchases: Sequence[float],
    min_cell: float,
) -> int | None:
    """Return the rows that find two groups' odds ratios `ratio` apart; None if no number does.

    Each group has its share w of all unbought rows, and the discounted share s of its own. An audit
    of n rows adds Σ 1/(n·w·s(1 − s)) to the variance that the `purchases`' cells have.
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
