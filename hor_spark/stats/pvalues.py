"""Tail probabilities as logarithms: at a billion rows the plain ones underflow."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hor_spark.stats.cells import Array

_LARGEST_B = 30.0  # from this √Q on, Owen's T nears underflow and a bound replaces it
_SMALLEST_P = 1e-290  # below this, the χ² tail nears underflow and an expansion replaces it


def log_chi2_tail(q: ArrayLike, df: ArrayLike = 1) -> Array:
    """Return log P(χ² on `df` degrees of freedom ≥ q)."""
    a, x = np.asarray(df, dtype=float) / 2, np.asarray(q, dtype=float) / 2
    p = special.gammaincc(a, x)
    far = np.where(p < _SMALLEST_P, x, a + 1)
    # Legendre's continued fraction for Γ(a, x), to its second term.
    fraction = far + 1 - a + (a - 1) / (far + 3 - a)
    expansion = a * np.log(far) - far - special.gammaln(a) - np.log(fraction)
    return np.where(p < _SMALLEST_P, expansion, np.log(np.maximum(p, _SMALLEST_P)))


def cut_steps(u: Array) -> Array:
    """Return how far each cut's test is from the previous admissible one: √((1 − ρ)/(1 + ρ)).

    `u` is vR/(vL + vR) along the last axis, NaN where a cut is not admissible. Neighbours have ρ² =
    uᵢ(1 − uᵢ₊₁)/(uᵢ₊₁(1 − uᵢ)). The step is 0 where there is no pair.
    """
    odds = np.log(np.maximum(u, 1e-16)) - np.log1p(-np.minimum(u, 1 - 1e-16))
    place = np.arange(u.shape[-1])
    latest = np.maximum.accumulate(np.where(np.isnan(u), 0, place), axis=-1)
    previous = np.take_along_axis(odds, latest[..., :-1], axis=-1)
    return np.nan_to_num(np.sqrt(np.tanh(np.abs(odds[..., 1:] - previous) / 4)))


def log_max_tail(q: ArrayLike, steps: Array, scans: ArrayLike = 1) -> Array:
    """Hunter and Worsley's bound on log P(the largest Q over ordered cuts ≥ q).

    With b = √q it is 2(1 − Φ(b)) for each scan, plus 4 Σ T(b, step) with Owen's T.
    """
    b = np.sqrt(np.asarray(q, dtype=float))
    near, far = np.minimum(b, _LARGEST_B)[..., None], np.maximum(b, _LARGEST_B)[..., None]
    # Every term is scaled by exp(b²/2).
    exact = special.owens_t(near, steps) * np.exp(near**2 / 2)
    bound = special.erf(steps * far / np.sqrt(2)) / (2 * far * np.sqrt(2 * np.pi))
    owen = np.where(b[..., None] < _LARGEST_B, exact, bound).sum(axis=-1)
    return np.log(np.asarray(scans) * special.erfcx(b / np.sqrt(2)) + 4 * owen) - b**2 / 2
