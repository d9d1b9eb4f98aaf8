"""A fitted tree as plain JSON values. Every other report is drawn from this one."""

import math
from copy import deepcopy
from dataclasses import asdict
from typing import Any

from hor_spark.decisions.actions import decide, threshold
from hor_spark.decisions.audit_plan import plan_audit
from hor_spark.model.conditions import rule_text, value_text
from hor_spark.model.forest import Forest
from hor_spark.model.tree import ArmEffect, Node, Path, Tree
from hor_spark.report.assumptions import assumption
from hor_spark.stats.bound import error_bound

Record = dict[str, Any]

_PLANNED_RATIOS = (1.5, 2.0, 3.0)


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
        "interval_kind": "holdout" if options.get("holdout") else "in-sample",
        "assumption": assumption(options),
        "cluster": list(options.get("cluster", ())),
        "treatment": options["treatment"],
        "outcome": options["outcome"],
        "control": tree.arms[0],
        "features": [feature.name for feature in tree.features],
        "overall": _effects(tree.nodes[0]),
        "decision": decide(tree.nodes[0], options["effect"] != "difference"),
        "splits": [split for node, split in splits if node.children],
        "segments": [_segment(tree, tree.nodes[i], paths[i], ids[i]) for i in ids],
        "left_out": dict(tree.left_out),
        "notes": list(tree.notes),
    }
    summary["undone"] = [split for node, split in splits if not node.children]
    if options["unbought"] == "ambiguous":
        summary["gamma"] = options["gamma"]
        summary["audit_plans"] = [plan for r in _PLANNED_RATIOS for plan in plan_audit(tree, r)]
    if isinstance(tree, Forest):
        summary |= {"trees": len(tree.trees), "segments": []}
        needed = {e.arm: threshold(e, options["effect"]) for e in tree.nodes[0].effects}
        summary["treat_above"] = {arm: v if v < math.inf else None for arm, v in needed.items()}
    elif options["effect"] == "odds-ratio" and not options["unbought"]:
        summary["error_bound"] = _error_bound(tree)
    return summary | deepcopy(tree.diagnostics)


def _effects(node: Node) -> list[Record]:
    return [effect_record(effect) for effect in node.effects]


def effect_record(effect: ArmEffect) -> Record:
    return {
        "arm": effect.arm,
        **asdict(effect.interval),
        **(asdict(effect.range) if effect.range else {}),
        "treated_rate": effect.treated_rate,
        "control_rate": effect.control_rate,
        "few_clusters": effect.few_clusters,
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
    if split.q_unclustered is not None:
        record["q_unclustered"] = split.q_unclustered
    if split.stability:
        feature = tree.feature(split.feature)
        cuts = [
            c if feature.kind == "number" else value_text(feature, c) for c in split.stability.cuts
        ]
        record["stability"] = asdict(split.stability) | {"cuts": cuts}
    if split.robust:
        verdict = asdict(split.robust)
        record |= verdict | {key: list(verdict[key]) for key in ("gamma_curve", "sides")}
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
        "decision": decide(node, tree.options["effect"] != "difference"),
    }
    if tree.options.get("holdout"):
        record["held_rows"] = round(sum(map(sum, node.counts)))
    if tree.options["unbought"]:
        purchases = sum(bought for _, bought in node.counts)
        record["bought_discounted"] = round(node.bought * node.counts[1][1] / (purchases or 1))
    return record


def _error_bound(tree: Tree) -> Record | None:
    """The paper's bound, at the α, k and π₀ that this tree has. None without splits or cells."""
    sizes = [sum(map(sum, node.counts)) for node in tree.nodes]
    leaves = list(tree.segment_ids())
    if len(leaves) == 1 or min(n for i in leaves for arm in tree.nodes[i].counts for n in arm) <= 0:
        return None
    k = min(sizes[i] for i in leaves)
    alpha = min(
        sizes[c] / sizes[i] for i, node in enumerate(tree.nodes) for c in node.children or ()
    )
    share = min(n / sizes[i] for i in leaves for arm in tree.nodes[i].counts for n in arm)
    bound = error_bound(max(sizes[0], 3), len(tree.features), k, alpha, share)
    return {"log_odds_ratio": bound, "alpha": alpha, "k": round(k), "cell_share": share}
