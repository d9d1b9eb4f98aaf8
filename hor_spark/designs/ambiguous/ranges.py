"""What a robust fit can say: a range for each segment, and a verdict for each split."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hor_spark.designs.ambiguous.adversary import SAMPLED_ONLY, Adversary
from hor_spark.designs.ambiguous.certificate import critical_q
from hor_spark.designs.ambiguous.observed import Observed
from hor_spark.designs.ambiguous.scenarios import Scenarios
from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.inference import decision_scales, effects_estimate, intervals_of
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.estimates import ArmEffect, Interval, Range
from hor_spark.model.tree import CurvePoint, Side, Verdict
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.stats.equation import Z_95
from hor_spark.tree.growing import GrowingNode, GrowingTrees, summed_up

_SHARES = 257  # grid points between the lowest and highest allowed share, to find a range's ends
_CURVE_POINTS = 9  # budgets on a verdict's curve, in quarters from 0 to twice a given budget


class Ranges:
    """The ranges and verdicts of a grown tree's nodes."""

    def __init__(self, adversary: Adversary, growing: GrowingTrees, counter: RowCounter) -> None:
        """`counter` counts the rows to estimate from: the holdout, if there is one."""
        self.adversary = adversary
        leaves = growing.leaves(0)
        ids = [leaf.id for leaf in leaves]
        observed = None if adversary.rule.options.holdout else adversary.already_observed(ids)
        observed = observed or adversary.observe(counter, growing.router(), ids)
        self._observed = summed_up(growing, dict(zip(leaves, observed, strict=True)))
        self._growing = growing
        under_scenarios = adversary.under_scenarios(counter, adversary.current)
        self._design_effects = adversary.variance.design_effects(
            growing, under_scenarios, adversary.rule, self._worst_table
        )

    def _worst_table(self, node: GrowingNode) -> Cells:
        """Return the node's count table under the adversary's final scenario."""
        return self.adversary.tables(self._observed[node])[self.adversary.current[0]]

    def cells(self, node: GrowingNode) -> Cells:
        """Return the node's count table, with all unbought rows in arm 0."""
        return self._observed[node].completed(0.0)

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        """Return the node's effect as a range that covers the intervals of all allowed shares.

        The result also has the narrower range over the sampled scenarios, and the interval under
        the adversary's scenario.
        """
        adversary = self.adversary
        observed = self._observed[node]
        design_effect = self._design_effects.get(node)
        (worst,) = effects_estimate(
            adversary.rule.equation, ("0", "1"), self._worst_table(node), design_effect
        ).effects
        inside = set(self._growing.below(node))
        others = [self._observed[leaf] for leaf in self._growing.leaves(0) if leaf not in inside]
        least, most = allowed_shares(observed, others, adversary.scenarios, adversary.rule.options)
        equation = adversary.rule.equation
        allowed = observed.completed(np.linspace(least, most, _SHARES))
        capped = design_effect and self._shrunk_design_effect(design_effect, node, allowed)
        scales = [(equation, allowed), *decision_scales(equation, allowed)]
        ends_by_scale = [intervals_of(*scale, capped) for scale in scales]
        # If no unbought row need have been discounted, the effect has no upper bound.
        effect_range, *for_decisions = (
            Interval(None, low, high if least > 0 else None)
            if observed.bought_by_arm.any()
            else Interval()
            for low, high in map(_envelope, ends_by_scale)
        )
        sampled = _envelope(intervals_of(equation, adversary.tables(observed), design_effect))
        return (
            ArmEffect(
                "1",
                Interval(),
                Range(effect_range.ci_low, effect_range.ci_high, *sampled, worst.interval),
                few_clusters=worst.few_clusters,
                risk_ratio=for_decisions[0] if for_decisions else None,
                risk_difference=for_decisions[1] if for_decisions else None,
            ),
        )

    def verdict(self, node: GrowingNode) -> Verdict:
        """Return how robust the node's split is, with its worst p-value at a series of budgets.

        A split is "certified" if no assignment of discounts within the budget undoes it, "sampled"
        if it only survived the sampled scenarios, and otherwise "undone".
        """
        adversary, split = self.adversary, node.split
        assert split
        certificate = adversary.certificate(node)
        breakdown = certificate.breakdown_gamma()

        # Fine steps around the breakdown point, and coarse ones up to twice the budget.
        steps = np.linspace(0, 2, _CURVE_POINTS)
        gammas = np.unique(np.minimum(np.r_[steps * breakdown, steps * adversary.gamma], 1))
        q = np.nan_to_num(adversary.retest(node, gammas[:, None]).q)
        least_q = np.where(adversary.scenarios.affordable(gammas[:, None]), q, np.inf).min(axis=1)
        sampled = np.minimum.accumulate(least_q)
        p_values = np.exp(
            [split.log_p(sampled), certificate.split.log_p(certificate.worst_q(gammas))]
        )
        worst_q = float(least_q[gammas.searchsorted(adversary.gamma)])
        certified = breakdown > adversary.gamma
        only_sampled = node.undone_because in (None, SAMPLED_ONLY)
        sides = zip(adversary.sides(node), certificate.reference, strict=True)
        return Verdict(
            verdict="undone" if not only_sampled else "certified" if certified else "sampled",
            breakdown_gamma=breakdown,
            worst_q=worst_q,
            worst_p_adjusted=float(np.exp(split.log_p(worst_q))),
            level=float(split.level),
            gamma_curve=tuple(CurvePoint(*point) for point in np.c_[gammas, p_values.T].tolist()),
            critical_q=critical_q(replace(certificate.split, inflation=1.0)),
            sides=tuple(
                Side(round(side.unbought_cell[0]), share, *map(round, side.bought_cells[:, 0]))
                for side, share in sides
            ),
        )

    def _shrunk_design_effect(
        self, design_effect: DesignEffect, node: GrowingNode, tables: Cells
    ) -> DesignEffect:
        """Return the design effect for each of `tables`, shrunk toward 1 where variance is high.

        The design effect was measured under the adversary's scenario. Near a discounted share of 0
        or 1, the variance comes from an almost empty cell, which clustering does not inflate.
        """
        equation = self.adversary.rule.equation
        worst_variance, table_variance = (
            equation.estimate(cells).variance for cells in (self._worst_table(node), tables)
        )
        weight = np.minimum(divide(worst_variance, table_variance, 1.0), 1)
        return DesignEffect(1 + (design_effect.factor - 1) * weight, design_effect.df)


def _envelope(ends: Array) -> tuple[float | None, float | None]:
    """Return the lowest and highest end of many intervals, given as [(value, low, high), ...]."""
    return finite(np.fmin.reduce(ends[1], axis=None)), finite(np.fmax.reduce(ends[2], axis=None))


def allowed_shares(
    node: Observed, others: Sequence[Observed], scenarios: Scenarios, options: FitOptions
) -> tuple[float, float]:
    """Return the lowest and highest possible discounted share of the node's unbought rows.

    `others` are the leaves outside the node. With a stated reference, the whole budget `gamma` may
    be spent on this node. Without one, the bounds assume that a discount never lowers the chance of
    a purchase, and respect the overall `share` if the user gave one.
    """
    all_unbought = node.unbought + sum(other.unbought for other in others)
    if not node.unbought:
        return 0.0, 1.0
    node_fraction = node.unbought / all_unbought
    if scenarios.stated:
        middle = scenarios.reference_share(node)
        reach = max(options.gamma / node_fraction, _half_width(options))
        return max(middle - reach, 0.0), min(middle + reach, 1.0)
    # Where discounts never hurt, unbought rows had at most the purchases' share of them.
    if not options.share:
        return 0.0, node.discount_rate
    elsewhere = sum(other.unbought * _most_discounted(other) for other in others) / all_unbought
    low = max((options.share[0] - elsewhere) / node_fraction, 0.0)
    high = min(options.share[-1] / node_fraction, node.discount_rate)
    if low <= high:
        return low, high
    # The stated share contradicts "discounts never hurt" here. Trust the stated share alone.
    return max((options.share[0] - (1 - node_fraction)) / node_fraction, 0.0), min(
        options.share[-1] / node_fraction, 1.0
    )


def _half_width(options: FitOptions) -> float:
    """Return half the width of the stated range `share` under a flat reference, or else 0."""
    return (options.share[-1] - options.share[0]) / 2 if options.reference == "flat" else 0.0


def check_statements(root: Observed, options: FitOptions, diagnostics: Diagnostics) -> None:
    """Add diagnostics if the stated `share` conflicts with `gamma` or with the purchases."""
    if _half_width(options) > options.gamma:
        diagnostics.add("share_wider_than_gamma", gamma=options.gamma)
    if options.share and options.share[0] > _most_discounted(root):
        diagnostics.add("share_above_purchases", share=root.discount_rate)


def _most_discounted(node: Observed) -> float:
    """Return the upper end of Wilson's 95% interval for the discounted share of the purchases."""
    n, rate = node.bought_cells[:, 0].sum(), node.discount_rate
    half = Z_95 * np.sqrt(n * rate * (1 - rate) + Z_95**2 / 4)
    return float((n * rate + Z_95**2 / 2 + half) / (n + Z_95**2))
