"""What a robust fit can say: a range for each segment, and a verdict for each split."""

from dataclasses import replace

import numpy as np

from hor_spark.designs.ambiguous.adversary import Adversary
from hor_spark.designs.ambiguous.allowed_shares import allowed_shares
from hor_spark.designs.ambiguous.certificate import critical_q
from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.inference import decision_scales, wald_ends, wald_estimate
from hor_spark.model.estimates import ArmEffect, Interval, Range
from hor_spark.model.tree import CurvePoint, Side, Verdict
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.tree.growing import GrowingNode, GrowingTrees, summed_up

_SHARES, _CURVE_POINTS = 257, 9


class Ranges:
    """The ranges and verdicts of a grown tree's nodes."""

    def __init__(self, adversary: Adversary, growing: GrowingTrees, counter: RowCounter) -> None:
        """`counter` counts the rows that ranges come from."""
        self.adversary = adversary
        leaves = growing.leaves(0)
        ids = [leaf.id for leaf in leaves]
        found = None if adversary.rule.options.holdout else adversary.already_observed(ids)
        found = found or adversary.observe(counter, growing.router(), ids)
        self._observed = summed_up(growing, dict(zip(leaves, found, strict=True)))
        self._grove = growing
        under_scenarios = adversary.under_scenarios(counter, adversary.current)
        self._design_effects = adversary.variance.design_effects(
            growing, under_scenarios, adversary.rule, self._worst
        )

    def _worst(self, node: GrowingNode) -> Cells:
        return self.adversary.tables(self._observed[node])[self.adversary.current[0]]

    def cells(self, node: GrowingNode) -> Cells:
        return self._observed[node].completed(0.0)

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        adversary, observed, design_effect = (
            self.adversary,
            self._observed[node],
            self._design_effects.get(node),
        )
        (worst,) = wald_estimate(
            adversary.rule.equation, ("0", "1"), self._worst(node), design_effect
        ).effects
        inside = set(self._grove.below(node))
        others = [self._observed[leaf] for leaf in self._grove.leaves(0) if leaf not in inside]
        least, most = allowed_shares(observed, others, adversary.scenarios, adversary.rule.options)
        equation, allowed = (
            adversary.rule.equation,
            observed.completed(np.linspace(least, most, _SHARES)),
        )
        capped = design_effect and self._capped(design_effect, node, allowed)
        read_as = [(equation, allowed), *decision_scales(equation, allowed)]
        scales = [wald_ends(*scale, capped) for scale in read_as]
        # If no unbought row need have been discounted, the effect has no upper bound.
        own, *for_decisions = (
            Interval(None, low, high if least > 0 else None)
            if observed.bought_by_arm.any()
            else Interval()
            for low, high in map(_envelope, scales)
        )
        sampled = _envelope(wald_ends(equation, adversary.tables(observed), design_effect))
        return (
            ArmEffect(
                "1",
                Interval(),
                Range(own.ci_low, own.ci_high, *sampled, worst.interval),
                few_clusters=worst.few_clusters,
                risk_ratio=for_decisions[0] if for_decisions else None,
                risk_difference=for_decisions[1] if for_decisions else None,
            ),
        )

    def verdict(self, node: GrowingNode) -> Verdict:
        adversary, split = self.adversary, node.split
        assert split
        certificate = adversary.certificate(node)
        breakdown = certificate.breakdown_gamma()

        # Fine steps around the breakdown point, and coarse ones up to twice the budget.
        steps = np.linspace(0, 2, _CURVE_POINTS)
        gammas = np.unique(np.minimum(np.r_[steps * breakdown, steps * adversary.gamma], 1))
        q = np.nan_to_num(adversary.retest(node, gammas[:, None]).q)
        least = np.where(adversary.scenarios.affordable(gammas[:, None]), q, np.inf).min(axis=1)
        sampled = np.minimum.accumulate(least)
        p_values = np.exp(
            [split.log_p(sampled), certificate.split.log_p(certificate.worst_q(gammas))]
        )
        worst_q, certified = (
            float(least[gammas.searchsorted(adversary.gamma)]),
            breakdown > adversary.gamma,
        )
        sides = zip(adversary.sides(node), certificate.reference, strict=True)
        return Verdict(
            verdict="undone" if node.undone_because else "certified" if certified else "sampled",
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

    def _capped(
        self, design_effect: DesignEffect, node: GrowingNode, tables: Cells
    ) -> DesignEffect:
        """Return the spread for each table. Near a share of 0 or 1 it fades, as the variance is
        then that of an empty cell, which has no clusters.
        """
        equation = self.adversary.rule.equation
        measured, own = (equation.estimate(cells).variance for cells in (self._worst(node), tables))
        weight = np.minimum(divide(measured, own, 1.0), 1)
        return DesignEffect(1 + (design_effect.factor - 1) * weight, design_effect.df)


def _envelope(ends: Array) -> tuple[float | None, float | None]:
    """Return the lowest and highest end of many intervals."""
    return finite(np.fmin.reduce(ends[1], axis=None)), finite(np.fmax.reduce(ends[2], axis=None))
