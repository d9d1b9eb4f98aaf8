"""Scenarios: possible answers to "which unbought rows were discounted?".

The score z is a row's chance of a discount had it been bought. The paper's set 𝒯 holds every
non-decreasing φ with φ(z) ≤ z. A scenario is such a φ, as one number per score bin.
"""

from dataclasses import dataclass

import numpy as np

from hor_spark.engine.staging import SCORE_STEPS
from hor_spark.model.bins import equal_mass_ends
from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class ScoreBins:
    """Bins of equal mass over the unbought rows' scores. Equal scores share a bin."""

    of_step: Array  # uint16 [score step]: its bin
    mass: Array  # [bin]: share of the unbought rows
    cap: Array  # [bin]: mean score

    @classmethod
    def from_counts(cls, unbought: Array, most: int) -> "ScoreBins":
        """`unbought` counts the rows at each score step."""
        steps = np.flatnonzero(unbought)
        ends = steps[equal_mass_ends(unbought[steps], most)]
        of_step = np.searchsorted(ends, np.arange(len(unbought))).astype(np.uint16)
        rows = np.bincount(of_step, weights=unbought)
        scores = np.bincount(of_step, weights=unbought * (np.arange(len(unbought)) / SCORE_STEPS))
        return cls(of_step, rows / rows.sum(), scores / rows)


def sample_scenarios(cap: Array, count: int, seed: int) -> Array:
    """The paper's sampler: [scenario, bin].

    It visits the bins in random order, and draws each uniformly between its nearest drawn
    neighbours, under its own cap. The draw covers 𝒯 but is not uniform on it.
    """
    # A visit to a random bin divides its stretch into two that are then independent, so all
    # stretches of all scenarios can take their next visit together.
    generator = np.random.default_rng(seed)
    table = np.empty((count, len(cap)))
    scenario, start, stop = np.arange(count), np.zeros(count, int), np.full(count, len(cap))
    floor, ceiling = np.zeros(count), np.ones(count)
    while len(scenario):
        bin_ = generator.integers(start, stop)
        top = np.minimum(ceiling, cap[bin_])
        drawn = np.minimum(floor + (top - floor) * generator.random(len(bin_)), top)
        table[scenario, bin_] = drawn
        below, above = (
            (scenario, start, bin_, floor, drawn),
            (scenario, bin_ + 1, stop, drawn, ceiling),
        )
        stretches = [np.concatenate(sides) for sides in zip(below, above, strict=True)]
        scenario, start, stop, floor, ceiling = (
            column[stretches[1] < stretches[2]] for column in stretches
        )
    return table
