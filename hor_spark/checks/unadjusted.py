"""The plain model that an adjusted one must agree with, where features predict the treatment."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace

from hor_spark.model.diagnostics import CORRECTED
from hor_spark.model.tree import FittedModel, Tree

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
    model: FittedModel, plain: FittedModel, counterparts: Mapping[int, int]
) -> FittedModel:
    """Return the model with `plain` on the effects of the nodes that the plain tree has too."""
    nodes, seen = list(model.nodes), set()
    for index, node in enumerate(model.nodes):
        if (place := counterparts[index]) not in seen:
            seen.add(place)
            pairs = zip(node.effects, plain.nodes[place].effects, strict=True)
            effects = tuple(replace(own, plain=other.interval) for own, other in pairs)
            nodes[index] = replace(node, effects=effects)
    return replace(model, nodes=tuple(nodes))
