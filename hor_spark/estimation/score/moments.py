"""The score equation that all the estimators here share: Σ (z − c)·r(θ) = 0, with c = Σμz/Σμ.

z are a row's instruments, μ is its fitted baseline, and the residual r has mean 0 at the true θ.

    treatments t       instruments z       residual r
    on every row       t itself            y − μ·exp(θt)      `poisson.py`
    on purchases only  the instrument      y·exp(−θt) − μ     `instrumented.py`

Since Σ(z − c)μ = 0, both cases reduce to the sums Σ(z − c)y. This module forms those sums, solves
the equation and gives its sandwich variance. The outcome y may be purchases, units or an amount of
money. Below, x is a row's vector (1, z).
"""

from typing import NamedTuple, Self

import numpy as np

from hor_spark.stats.cells import Array, divide

_RIDGE = 1e-9  # keeps a Jacobian invertible where two treatments always go together


class MomentConditions(NamedTuple):
    """A node's centre c and its sums Σ(z − c)y by arm, from which the equation is solved."""

    centre: Array  # c [..., instrument]
    sums: Array  # Σ(z − c)y [..., instrument, arm]

    @classmethod
    def of(cls, baseline: Array, outcomes: Array) -> Self:
        """Return the conditions from Σμx [..., x] and each arm's Σyx [..., arm, x]."""
        centre = divide(baseline[..., 1:], baseline[..., :1], 0.0)
        sums = outcomes[..., 1:] - centre[..., None, :] * outcomes[..., :1]
        return cls(centre, sums.swapaxes(-1, -2))

    def centred_squares(self, squares: Array) -> Array:
        """Return Σv(z − c)(z − c)ᵀ, from Σvxxᵀ [..., x, x] for any weight v."""
        centre, mixed = self.centre, squares[..., 0, 1:]
        shift = outer(centre, mixed - squares[..., 0, :1] * centre / 2)
        return squares[..., 1:, 1:] - shift - shift.swapaxes(-1, -2)

    def scatter(self, squares: Array) -> Array:
        """Return Σy²(z − c)(z − c)ᵀ for each arm, from Σy²xxᵀ [..., arm, x, x]."""
        return self._replace(centre=self.centre[..., None, :]).centred_squares(squares)

    def ratios(self) -> tuple[Array, Array]:
        """Solve the equation for treatments that are recorded on purchases only.

        Return each treated arm's ratio R [..., treated arm], and the inverse Jacobian. The equation
        is linear in 1/R, so one Newton step is exact. A ratio is NaN unless the arm's instrument
        raises its purchases and the solution is positive.
        """
        jacobian = self.sums[..., 1:]
        inverse = masked_inverse(jacobian, diagonal(jacobian) > 0)
        return divide(1.0, applied(inverse, -self.sums[..., 0])), inverse

    @property
    def sides(self) -> Array:
        """The sums B and A [..., 2] whose ratio A/B is the effect, for one instrument and two arms.

        A is Σ(z − c)y over the treated arm, and B is −Σ(z − c)y over the control.
        """
        return self.sums[..., 0, :] * [-1, 1]

    def strength(self, squares: Array) -> Array:
        """Return B and A divided by their Poisson standard errors. `squares` is as in `scatter`."""
        return divide(self.sides, np.sqrt(np.maximum(self.scatter(squares)[..., 0, 0], 0)), 0.0)


def masked_inverse(jacobian: Array, usable: Array) -> Array:
    """Invert the Jacobian over the `usable` [..., treatment] rows and columns; the rest are 0."""
    both = outer(usable, usable)
    if usable.shape[-1] == 1:
        return divide(1.0, jacobian * both, 0.0)
    identity = np.eye(usable.shape[-1])
    return np.linalg.inv(np.where(both, jacobian * (1 + _RIDGE * identity), identity)) * both


def sandwich(inverse: Array, scatter: Array) -> Array:
    """Return the covariance of a solution, from the inverse Jacobian and Σr²(z − c)(z − c)ᵀ."""
    return np.einsum("...mi,...ij,...nj->...mn", inverse, scatter, inverse)


def outer(first: Array, second: Array) -> Array:
    """Return the outer products of two batches of vectors: [..., i, j]."""
    return first[..., :, None] * second[..., None, :]


def diagonal(matrix: Array) -> Array:
    """Return the diagonals [..., i] of a batch of matrices."""
    return np.einsum("...ii->...i", matrix)


def applied(matrix: Array, vector: Array) -> Array:
    """Return the matrix-vector products [..., i] of a batch of matrices and vectors."""
    return np.einsum("...ij,...j->...i", matrix, vector)
