"""Scenarios: possible answers to "which unbought rows were discounted?".

The score z is a row's chance of a discount had it been bought. The paper's set 𝒯 holds every
non-decreasing φ with φ(z) ≤ z. A scenario is such a φ, as one number per score bin.
"""

from dataclasses import dataclass

import numpy as np

from hor_spark.designs.ambiguous.observed import Observed
from hor_spark.engine.block import SCORE_STEPS
from hor_spark.model.bins import equal_mass_ends
from hor_spark.stats.cells import Array, divide

_DRAWS = 20  # candidates drawn per scenario, so that enough of them match a stated share


@dataclass(frozen=True)
class ScoreBins:
    """Bins of equal mass over the unbought rows' scores. Equal scores share a bin."""

    of_step: Array  # uint16 [score step]: its bin
    mass: Array  # [bin]: share of the unbought rows
    cap: Array  # [bin]: mean score

    @classmethod
    def from_counts(cls, unbought: Array, most: int) -> "ScoreBins":
        """Return at most `most` bins. `unbought` counts the rows at each score step."""
        steps = np.flatnonzero(unbought)
        ends = steps[equal_mass_ends(unbought[steps], most)]
        of_step = np.searchsorted(ends, np.arange(len(unbought))).astype(np.uint16)
        rows = np.bincount(of_step, weights=unbought)
        scores = np.bincount(of_step, weights=unbought * (np.arange(len(unbought)) / SCORE_STEPS))
        return cls(of_step, rows / rows.sum(), scores / rows)


def sample_scenarios(cap: Array, count: int, seed: int) -> Array:
    """Draw `count` scenarios by the paper's sampler: discount probabilities [scenario, bin].

    It visits the score bins in random order, and draws each uniformly between its nearest drawn
    neighbours, and at most its `cap` [bin]. The draws cover 𝒯 but are not uniform on it.
    """
    # Drawing one bin divides its run of undrawn bins into two independent runs, so the next bin
    # of every run of every scenario can be drawn in one vectorized step.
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


def sample_within(bins: ScoreBins, count: int, share: tuple[float, ...], seed: int) -> Array:
    """Draw scenarios [scenario, bin] whose overall discounted share matches the stated `share`.

    `share` is empty (no constraint), one number, or a range. Draws outside it are dropped. Where
    that leaves too few, as a single number always does, the nearest draws are scaled onto it.
    """
    if not share:
        return sample_scenarios(bins.cap, count, seed)
    drawn = sample_scenarios(bins.cap, max(count, min(count * _DRAWS, 4_000)), seed)
    shares = drawn @ bins.mass
    wanted = np.clip(shares, share[0], share[-1])
    kept = np.abs(wanted - shares).argsort(kind="stable")[:count]
    drawn, shares, wanted = drawn[kept], shares[kept, None], wanted[kept, None]
    # Toward φ = 0 or φ = z, which stays in 𝒯. Only a share above the mean score must leave it.
    mean_score = bins.cap @ bins.mass
    top = bins.cap + (1 - bins.cap) * divide(
        np.maximum(wanted - mean_score, 0), np.array(1 - mean_score), 0.0
    )
    end = np.where(wanted < shares, 0.0, top)
    gap = (end @ bins.mass)[:, None] - shares
    return drawn + (end - drawn) * divide(np.abs(wanted - shares), np.abs(gap), 0.0)


@dataclass(frozen=True)
class Scenarios:
    """The adversary's choices: those of `drawn` that lie within its budget of the reference.

    A reference that the user states is scenario 0, and the others are pulled toward it until they
    fit the budget. The paper's reference is one of the draws, and the others stay as they are.
    """

    drawn: Array  # [scenario, bin]
    distance: Array  # [scenario]: from the reference, as the mean over unbought rows
    reference: int
    stated: bool = False
    by_column: bool = False  # the reference is a column, and `drawn[0]` only holds its place

    def pull(self, gamma: float | Array) -> Array:
        """Return the weight [scenario] on the reference that brings each draw within the budget.

        A scenario is (1 − pull)·draw + pull·reference. With a column of budgets [budget, 1] as
        `gamma`, the result is [budget, scenario].
        """
        if not self.stated:
            return np.zeros_like(self.distance * gamma)
        return 1 - np.minimum(divide(gamma, self.distance, 0.0), 1)

    def affordable(self, gamma: float | Array) -> Array:
        """Return whether each scenario lies within the budget."""
        return self.stated | (self.distance <= gamma)

    def reference_share(self, node: Observed) -> float:
        """Return the discounted share of the node's unbought rows under the reference."""
        if self.by_column:
            return node.reference_discounted / (node.unbought or 1.0)
        return float(node.shares(self.drawn[self.reference]))

    def shares(self, node: Observed, gamma: float | Array) -> Array:
        """Return the discounted share of the node's unbought rows under each scenario."""
        pull = self.pull(gamma)
        return (1 - pull) * node.shares(self.drawn) + pull * self.reference_share(node)
