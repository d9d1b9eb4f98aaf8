"""A fitted tree as plain JSON values. Every other report is drawn from this one."""

from copy import deepcopy
from dataclasses import asdict
from typing import Any

from hor_spark.model.tree import ArmEffect, Node, Path, Tree
from hor_spark.report.conditions import rule_text

Record = dict[str, Any]

AMBIGUOUS_ASSUMPTION = (
    "Discounts on unbought visits are unknown. The ranges assume only that a discount never "
    "lowers the chance of a purchase."
)
KNOWN_ASSUMPTION = (
    "Effects are causal if the treatment was assigned at random within each segment, and "
    "associations otherwise. Rows are taken as independent."
)


def summarize(tree: Tree, model_id: str) -> Record:
    paths, ids, options = dict(tree.walk()), tree.segment_ids(), tree.options
    splits = [
        (node, _split(tree, node, paths[i])) for i, node in enumerate(tree.nodes) if node.split
    ]
    summary = {
        "model_id": model_id,
        "rows": tree.nodes[0].rows,
        "bought": tree.nodes[0].bought,
        "effect": options["effect"],
        "unbought": options["unbought"],
        "interval_kind": "in-sample",
        "assumption": AMBIGUOUS_ASSUMPTION if options["unbought"] else KNOWN_ASSUMPTION,
        "treatment": options["treatment"],
        "outcome": options["outcome"],
        "control": tree.arms[0],
        "features": [feature.name for feature in tree.features],
        "overall": _effects(tree.nodes[0]),
        "splits": [split for node, split in splits if node.children],
        "segments": [_segment(tree, tree.nodes[i], paths[i], ids[i]) for i in ids],
        "left_out": dict(tree.left_out),
        "notes": list(tree.notes),
    }
    if options["unbought"]:
        summary["gamma"] = options["gamma"]
        summary["undone"] = [split for node, split in splits if not node.children]
    return summary | deepcopy(tree.diagnostics)


def _effects(node: Node) -> list[Record]:
    return [_effect(effect) for effect in node.effects]


def _effect(effect: ArmEffect) -> Record:
    return {
        "arm": effect.arm,
        **asdict(effect.interval),
        **(asdict(effect.range) if effect.range else {}),
    }


def _split(tree: Tree, node: Node, path: Path) -> Record:
    split = node.split
    assert split
    record = {
        "feature": split.feature,
        "depth": len(path),
        "within": rule_text(tree, path),
        "left": rule_text(tree, ((split, True),)),
        "right": rule_text(tree, ((split, False),)),
        "rows": node.rows,
        "q": split.q,
        "p_value": split.p_value,
        "p_adjusted": split.p_adjusted,
    }
    if split.robust:
        record |= asdict(split.robust)
    if split.undone_because:
        record["reason"] = split.undone_because
    return record


def _segment(tree: Tree, node: Node, path: Path, segment: int) -> Record:
    record = {
        "id": segment,
        "rule": rule_text(tree, path),
        "rows": node.rows,
        "bought": node.bought,
        "best_arm": node.best.arm if node.best else None,
        "effects": _effects(node),
    }
    if tree.options["unbought"]:
        record["bought_discounted"] = round(node.counts[1][1])
    return record
