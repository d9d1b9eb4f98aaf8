"""Learning cross-fitted inverse propensity weights, and writing them into the blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.errors import InputError
from hor_spark.model.bins import Feature
from hor_spark.model.reports import Weights
from hor_spark.model.router import ROOT_ONLY
from hor_spark.model.scope import Box
from hor_spark.nuisance import sample as sampling
from hor_spark.nuisance.basis import Basis
from hor_spark.nuisance.boxes import boxes_without_overlap
from hor_spark.nuisance.overlap import POOR_OVERLAP, balance, overlap
from hor_spark.nuisance.propensity import learn_propensity
from hor_spark.nuisance.weights import FOLDS, LARGEST_WEIGHT, Weigher
from hor_spark.stats.cells import Array

_FEWEST_PER_ARM = 10  # rows that each fold's training sample needs in every arm
_CALIBRATION_STEPS = 2  # Newton steps that balance the weights on the full data; each takes passes


def weigh(
    counter: RowCounter,
    confounders: Sequence[Feature],
    first_column: int,
    arms: Sequence[str],
    seed: int,
) -> tuple[Weights, tuple[Box, ...]]:
    """Write inverse propensity weights into the counter's blocks.

    Returns the report on overlap and balance, and the boxes of rows that lack overlap, if many do.

    The propensities are cross-fitted on a sample. The confounders' bins follow each other in the
    blocks, from the index `first_column` on.
    """
    columns = np.arange(len(confounders), dtype=np.int32) + first_column
    counter = replace(counter, width=max(confounder.size for confounder in confounders))
    rows = counter.statistics.rows
    sample = sampling.draw_sample(counter, rows, seed, columns)
    training = [sample.take(sample.fold != fold) for fold in range(FOLDS)]
    for part in training:
        arm_rows = np.bincount(part.arm, minlength=len(arms))
        rarest = arms[int(arm_rows.argmin())]
        if arm_rows.min() < _FEWEST_PER_ARM:
            raise InputError(
                f"Arm {rarest!r} has too few rows or clusters to learn its propensity "
                f"from: {arm_rows.min()} outside one of {FOLDS} folds. Use strata instead."
            )
    basis = Basis(confounders, counter.width)
    weigher = Weigher(
        columns,
        tuple(learn_propensity(part, confounders, basis, seed) for part in training),
        shares=np.bincount(sample.arm, sample.weight) / len(sample.arm),
        tilt=np.zeros((*basis.shape, len(arms))),
    )
    sizes = replace(counter.statistics, moments=((0, 0), (1, 0), (2, 0)))
    counter = replace(counter, statistics=sizes)

    def margins() -> Array:
        """Return the sums [confounder, bin, arm, statistic] under the blocks' present weights."""
        (cells,) = counter.histograms(ROOT_ONLY, [0], columns[None, :])
        return cells[0].sum(axis=(2, 4))

    before = margins()[..., 1]  # by the user's own weights, if any
    counter.blocks.rewrite(weigher)
    # A sample's error in the propensities would outweigh the standard error of all the rows. So
    # Newton steps on the full data bring each arm's weighted confounders to those of all rows.
    for _ in range(_CALIBRATION_STEPS if rows > sampling.SAMPLE_ROWS else 0):
        tilt = _newton_step(basis, sample, before, margins()[..., 1])
        weigher = replace(weigher, tilt=weigher.tilt + tilt)
        counter.blocks.rewrite(weigher)
    after = margins()
    weights = Weights(
        folds=FOLDS,
        largest_weight=LARGEST_WEIGHT,
        overlap=overlap(counter, arms, weigher.shares, after[0].sum(axis=0)),
        balance=balance(confounders, before, after[..., 1]),
    )
    if max(arm.without_overlap for arm in weights.overlap) <= POOR_OVERLAP:
        return weights, ()
    propensities = np.mean([model(sample.bins) for model in weigher.models], axis=0)
    return weights, boxes_without_overlap(sample, confounders, propensities, weigher.shares)


def _newton_step(basis: Basis, sample: sampling.Sample, before: Array, current: Array) -> Array:
    """Return a correction [confounder, bin, arm] to the log weights that improves balance.

    `before` and `current` are sums of weights [confounder, bin, arm], without and with the
    propensity weights. The step moves each arm's distribution toward that of all rows.
    """
    target = before.sum(axis=-1, keepdims=True) / before[0].sum()
    shortfall = target - current / current[0].sum(axis=0)
    functions = basis.at(sample.bins)
    curvature = (functions.T @ functions.multiply(sample.weight[:, None])).toarray()
    # The ridge keeps a category that the sample hardly saw from taking a wild step.
    curvature = (curvature + 5 * np.eye(len(curvature))) / len(sample.arm)
    step = np.linalg.solve(curvature, basis.by_bin.T @ shortfall.reshape(-1, current.shape[-1]))
    return np.clip(basis.table(step), -0.5, 0.5)
