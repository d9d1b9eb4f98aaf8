"""The paper's uniform bound on the error of every leaf's log odds ratio."""

import math


def error_bound(rows: float, features: int, k: float, alpha: float, cell_share: float) -> float:
    """Return the paper's bound 8f / (π₀√k) on the error of any leaf's log odds ratio.

    It holds for (α, k)-valid partitions in which every cell has at least the share π₀
    (`cell_share`) of its leaf. It is a limit for large samples, and usually far above the real
    error.
    """
    search = math.log(features * k) + 3 * math.log(math.log(rows))
    f = 4.5 * math.sqrt(math.log(rows / k) * search / -math.log1p(-alpha))
    return 8 * f / (cell_share * math.sqrt(k))
