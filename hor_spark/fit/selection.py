"""Correct the segments' figures for the search that chose them. It takes no pass over the rows.

Each split keeps a share of the gap between its sides, and that gap's variance grows: see
`Selection`. A side takes the part of both changes that its own noise makes up, and hands it down to
the segments below it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hor_spark.estimation.moves import Move, moved
from hor_spark.model.tree import FittedModel, InSample, Node
from hor_spark.policy.offers import Offers, decision_pricing, outcome_means_of
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Estimate


def with_selection_adjusted(model: FittedModel) -> FittedModel:
    """Return the model with adjusted segments, each of which also keeps its in-sample figures."""
    if not (model.is_selection_adjusted and model.nodes[0].children):
        return model
    by_scale = _effects(model), _gains(model)
    nodes = list(model.nodes)
    for leaf, ancestors in model.ancestors().items():
        # [the effect or the gain, split above, treated arm], in the leaf's standard errors
        shifts, loadings = np.zeros((2, 2, len(ancestors), len(model.arms) - 1))
        for level, (index, child) in enumerate(zip(ancestors, [*ancestors[1:], leaf], strict=True)):
            split, children = model.nodes[index].split, model.nodes[index].children
            assert split and split.selection and children
            scale, side = int(bool(split.by_money)), children.index(child)
            own, sibling = (by_scale[scale][children[i]] for i in (side, 1 - side))
            share = divide(own.variance, own.variance + sibling.variance, 0.0)
            shift = (split.selection.kept - 1) * share * (own.value - sibling.value)
            added = (split.selection.variance_factor - 1) * share * own.variance
            error = np.sqrt(by_scale[scale][leaf].variance)
            shifts[scale, level] = np.nan_to_num(divide(shift, error))
            loadings[scale, level] = np.nan_to_num(divide(np.sqrt(added), error)) * (1 - 2 * side)
        nodes[leaf] = _adjusted(model, model.nodes[leaf], shifts.sum(axis=1), loadings)
    return replace(model, nodes=tuple(nodes))


def _adjusted(model: FittedModel, leaf: Node, shifts: Array, loadings: Array) -> Node:
    """Return the leaf after its `shifts` [scale, arm] and `loadings` [scale, split, arm]."""
    pricing, widenings = decision_pricing(model), (loadings**2).sum(axis=1)
    effects, factors = [], []
    for arm, effect in enumerate(leaf.effects):
        moves = map(Move, shifts[:, arm].tolist(), widenings[:, arm].tolist())
        adjusted, move = moved(effect, model.effect, pricing, arm, *moves)
        effects.append(replace(adjusted, plain=effect.plain or effect.interval))
        factors.append((1 + move.widening) ** 0.5)
    covariance = np.array(leaf.covariance, dtype=float) * np.outer(factors, factors)
    return replace(
        leaf,
        effects=tuple(effects),
        covariance=tuple(tuple(map(finite, row)) for row in covariance),
        in_sample=InSample(leaf.effects, tuple(map(tuple, loadings.sum(axis=0).T.tolist()))),
    )


def _effects(model: FittedModel) -> list[Estimate]:
    """Return each node's effects on the scale of comparison. Sides pool by their precision."""

    def of_node(node: Node) -> Estimate:
        values = model.effect.compared([effect.interval.estimate for effect in node.effects])
        return Estimate(values, np.array([node.variance(arm) for arm in range(len(values))]))

    return _filled_upward(model, of_node, lambda _, side: divide(1.0, side.variance, 0.0))


def _gains(model: FittedModel) -> list[Estimate]:
    """Return each node's gains per row. Sides pool by their rows."""

    def of_node(node: Node) -> Estimate:
        offers = Offers.of(outcome_means_of(model, node), decision_pricing(model))
        return Estimate(offers.gain, offers.error**2)

    return _filled_upward(model, of_node, lambda node, side: np.full(len(side.value), node.rows))


def _filled_upward(
    model: FittedModel,
    of_node: Callable[[Node], Estimate],
    weight_of: Callable[[Node, Estimate], Array],
) -> list[Estimate]:
    """Return every node's estimate. One that has none gets the weighted mean of its two sides."""
    estimates = [of_node(node) for node in model.nodes]
    for index in reversed(range(len(estimates))):
        if children := model.nodes[index].children:
            sides = np.array([estimates[child] for child in children])  # [side, 2, arm]
            weights = np.array([weight_of(model.nodes[c], estimates[c]) for c in children])
            weights = weights * np.isfinite(sides).all(axis=1)
            weights = divide(weights, weights.sum(axis=0))
            pooled = (np.stack([weights, weights**2], axis=1) * np.nan_to_num(sides)).sum(axis=0)
            own = np.array(estimates[index])
            estimates[index] = Estimate(*np.where(np.isfinite(own).all(axis=0), own, pooled))
    return estimates
