"""The score model on the executors: flat trees over the features' bins, without scikit-learn."""

from dataclasses import dataclass

import numpy as np

from hor_spark.engine.base import Block
from hor_spark.engine.kernels import leaves
from hor_spark.engine.keys import uniform
from hor_spark.engine.staging import bought, score_steps
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array

_SAMPLING = 1  # the purpose that the sample's random numbers are drawn for


@dataclass(frozen=True)
class Scorer:
    """A row's score is `base` plus its leaves' values, through the logistic function or not."""

    router: Router
    values: Array  # [node]
    base: float
    logistic: bool

    def predict(self, bins: Array) -> Array:
        total = np.full(bins.shape[1], self.base)
        for tree in range(len(self.router.roots)):
            total += self.values[leaves(self.router, bins, tree)]
        return 1 / (1 + np.exp(-total)) if self.logistic else np.clip(total, 0, 1)

    def __call__(self, block: Block) -> Block:
        return block | {"score": score_steps(self.predict(block["bins"]))}


def pick_purchases(rate: float, seed: int, block: Block) -> Block:
    """The block's purchases, each with probability `rate`."""
    chosen = bought(block)
    if rate < 1:
        chosen &= uniform(block["key"], seed, _SAMPLING) < rate
    count = block["count"][chosen] if "count" in block else np.ones(chosen.sum(), dtype=np.int64)
    return {"bins": block["bins"][:, chosen], "arm": block["cell"][chosen] >> 1, "count": count}
