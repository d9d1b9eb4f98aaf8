"""A model as it would be without a correction: to report, and for an adjusted one to agree with."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace

from hor_spark.model.diagnostics import CORRECTED
from hor_spark.model.estimates import Interval
from hor_spark.model.tree import FittedModel, Tree
from hor_spark.policy.offers import outcome_means_of

NOT_RANDOM = "not_random"


def adjusted_features(model: FittedModel) -> list[str]:
    """Return the features that a check adjusted for, because they predict the treatment."""
    corrections = (d for d in model.diagnostics if (d.code, d.outcome) == (NOT_RANDOM, CORRECTED))
    return list(dict.fromkeys(name for d in corrections for name in d.values["features"]))


def without_splits_on(suspects: Collection[str], model: FittedModel) -> tuple[Tree, dict[int, int]]:
    """Return the tree cut off at each split on a suspect, and where each old node is in it.

    If the treatment changed a feature, the segments of that feature are biased with or without
    weights. A node below a cut has the node at the cut as its counterpart.
    """
    kept, places, nodes = [0], {0: 0}, []
    for index in kept:  # it grows on the way, level by level
        node = model.nodes[index]
        if node.split and node.children and node.split.feature not in suspects:
            places |= {child: len(kept) + side for side, child in enumerate(node.children)}
            nodes.append(replace(node, children=(len(kept), len(kept) + 1)))
            kept += node.children
        else:
            nodes.append(replace(node, split=None, children=None))
    for index, node in enumerate(model.nodes):
        for child in node.children or ():
            places.setdefault(child, places[index])
    tree = Tree(**{field.name: getattr(model, field.name) for field in fields(Tree)})
    return replace(tree, nodes=tuple(nodes)), places


def with_plain_estimates(
    model: FittedModel, plain: FittedModel | None, counterparts: Mapping[int, int]
) -> FittedModel:
    """Return the model with `plain` on every effect. It is empty where the plain tree has none."""
    nodes, seen = [], set()
    for index, node in enumerate(model.nodes):
        intervals = [Interval()] * len(node.effects)
        if plain and (place := counterparts[index]) not in seen:
            seen.add(place)
            by_arm = {effect.arm: effect.interval for effect in plain.nodes[place].effects}
            intervals = [by_arm.get(effect.arm, Interval()) for effect in node.effects]
        pairs = zip(node.effects, intervals, strict=True)
        nodes.append(replace(node, effects=tuple(replace(e, plain=own) for e, own in pairs)))
    return replace(model, nodes=tuple(nodes))


def with_unadjusted_means(
    model: FittedModel, unadjusted: FittedModel, counterparts: Mapping[int, int]
) -> FittedModel:
    """Return the model with what a policy needs to compare the two estimates at other prices."""
    if model.effect.dose:
        return model
    nodes = (
        replace(node, unadjusted=tuple(outcome_means_of(unadjusted, unadjusted.nodes[place])))
        for node, (_, place) in zip(model.nodes, sorted(counterparts.items()), strict=True)
    )
    return replace(model, nodes=tuple(nodes))
