"""A nearest-neighbour score. Unlike the trees, it needs scikit-learn on the executors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.model_selection import KFold
from sklearn.neighbors import NearestNeighbors

from hor_spark.nuisance.sample import Sample, encoded
from hor_spark.stats.cells import Array

_SIZES = np.array([10, 30, 100, 300])  # the numbers of neighbours that cross-validation tries
_TUNING_ROWS = 2_000  # test rows per fold, which bounds the cost of tuning
_ROWS_AT_ONCE = 10_000  # rows scored together, which bounds the memory of their neighbour lists


@dataclass(frozen=True)
class Neighbours:
    """Scores a row by the discounted share of its `size` nearest purchases in the sample `known`.

    Distances are Euclidean, between bins that `encoding` maps to standardized values.
    """

    encoding: Array  # [feature, bin]
    known: Sample
    size: int

    @classmethod
    def tuned(cls, train: Sample, encoding: Array, seed: int) -> Self:
        """Return the model with the number of neighbours that has the best 3-fold Brier score."""
        deviation = train.encoded(encoding).std(axis=0, dtype=float)
        encoding = encoding / np.where(deviation > 0, deviation, 1)[:, None]
        sizes = np.minimum(_SIZES, len(train.arm) // 2)
        losses = np.zeros(len(_SIZES))
        for train_rows, test_rows in KFold(3, shuffle=True, random_state=seed).split(train.arm):
            test = train.take(test_rows[:_TUNING_ROWS])
            model = cls(encoding, train.take(train_rows), sizes[-1])
            scores = model._running_means(test.bins)[:, sizes - 1]
            losses += test.weight @ (scores - test.arm[:, None]) ** 2
        return cls(encoding, train, int(sizes[losses.argmin()]))

    def _running_means(self, bins: Array) -> Array:
        """Return [row, k]: the weighted discounted share of each row's k + 1 nearest purchases."""
        index = NearestNeighbors(n_neighbors=self.size, algorithm="brute")
        # Bins tie often. A fixed jitter settles each tie, the same way on any number of threads.
        points = self.known.encoded(self.encoding)
        index.fit(points + np.random.default_rng(0).normal(0, 1e-3, points.shape))
        inputs = encoded(bins, self.encoding)
        nearest = index.kneighbors(inputs, return_distance=False)
        weight = self.known.weight[nearest]
        return (weight * self.known.arm[nearest]).cumsum(axis=1) / weight.cumsum(axis=1)

    def __call__(self, bins: Array) -> Array:
        distinct, inverse = np.unique(bins[: len(self.encoding)], axis=1, return_inverse=True)
        parts = np.array_split(distinct, 1 + distinct.shape[1] // _ROWS_AT_ONCE, axis=1)
        return np.concatenate([self._running_means(part)[:, -1] for part in parts])[inverse.ravel()]
