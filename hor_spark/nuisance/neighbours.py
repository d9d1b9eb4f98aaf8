"""A nearest-neighbour score. Unlike the trees, it needs scikit-learn on the executors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.model_selection import KFold
from sklearn.neighbors import NearestNeighbors

from hor_spark.nuisance.sample import Sample, encoded
from hor_spark.stats.cells import Array

_SIZES = np.array([10, 30, 100, 300])
_TUNING_ROWS, _ROWS_AT_ONCE = 2_000, 10_000


@dataclass(frozen=True)
class Neighbours:
    """The discounted share of the nearest purchases, by standardized bins."""

    encoding: Array  # [feature, bin]
    known: Sample
    size: int

    @classmethod
    def tuned(cls, train: Sample, encoding: Array, state: int) -> Self:
        """Three folds choose the number of neighbours by the Brier score."""
        spread = train.encoded(encoding).std(axis=0, dtype=float)
        encoding = encoding / np.where(spread > 0, spread, 1)[:, None]
        sizes, losses = np.minimum(_SIZES, len(train.arm) // 2), np.zeros(len(_SIZES))
        for inside, outside in KFold(3, shuffle=True, random_state=state).split(train.arm):
            test, model = (
                train.take(outside[:_TUNING_ROWS]),
                cls(encoding, train.take(inside), sizes[-1]),
            )
            scores = model._running_means(test.bins)[:, sizes - 1]
            losses += test.weight @ (scores - test.arm[:, None]) ** 2
        return cls(encoding, train, int(sizes[losses.argmin()]))

    def _running_means(self, bins: Array) -> Array:
        """Return [row, k]: the score by the k + 1 nearest."""
        index = NearestNeighbors(n_neighbors=self.size, algorithm="brute")
        # Bins tie often. A fixed jitter settles each tie, the same way on any number of threads.
        points = self.known.encoded(self.encoding)
        index.fit(points + np.random.default_rng(0).normal(0, 1e-3, points.shape))
        inputs = encoded(bins, self.encoding)
        nearest = index.kneighbors(inputs, return_distance=False)
        weight = self.known.weight[nearest]
        return (weight * self.known.arm[nearest]).cumsum(axis=1) / weight.cumsum(axis=1)

    def __call__(self, bins: Array) -> Array:
        distinct, back = np.unique(bins[: len(self.encoding)], axis=1, return_inverse=True)
        parts = np.array_split(distinct, 1 + distinct.shape[1] // _ROWS_AT_ONCE, axis=1)
        return np.concatenate([self._running_means(part)[:, -1] for part in parts])[back.ravel()]
