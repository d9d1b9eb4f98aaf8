"""From a fitted model to its summary."""

import math

from hor_spark.designs.stored import assumption
from hor_spark.model.conditions import rule_text, value_text
from hor_spark.model.forest import Forest
from hor_spark.model.tree import Node, Path, Split, Tree
from hor_spark.policy.actions import Decision, thresholds
from hor_spark.policy.advice import advise
from hor_spark.policy.audit_plan import plan_audit
from hor_spark.policy.deciding import decision_for
from hor_spark.report.diagnostics import all_notes, doubts, hints
from hor_spark.report.summary import (
    BoundPart,
    EffectSummary,
    ErrorBound,
    ForestPart,
    RangesPart,
    Segment,
    SplitSummary,
    StabilitySummary,
    Summary,
)
from hor_spark.stats.bound import error_bound

_PLANNED_RATIOS = (1.5, 2.0, 3.0)


def summarize(tree: Tree, model_id: str) -> Summary:
    """Return the summary of a tree or a forest."""
    root, paths, options = tree.nodes[0], dict(tree.walk()), tree.options
    splits = [
        (node, _split(tree, node, node.split, paths[index]))
        for index, node in enumerate(tree.nodes)
        if node.split
    ]
    forest = _forest_part(tree) if isinstance(tree, Forest) else None
    ids = {} if forest else tree.segment_ids()
    is_bounded = tree.effect.of_odds and not (forest or options["unbought"])
    decisions = {index: decision_for(tree, tree.nodes[index]) for index in tree.segment_ids()}
    return Summary(
        model_id=model_id,
        rows=root.rows,
        bought=root.bought,
        effect=options["effect"],
        unbought=options["unbought"],
        interval_kind="holdout" if options["holdout"] else "in-sample",
        assumption=assumption(options),
        cluster=tuple(options["cluster"]),
        treatment=options["treatment"],
        outcome=options["outcome"],
        exposure=options["exposure"],
        within=tuple(options["within"]) or None,
        control=tree.arms[0],
        goal=options["goal"],
        features=tuple(feature.name for feature in tree.features),
        overall=tuple(map(EffectSummary.of, root.effects)),
        decision=decision_for(tree, root),
        advice=None if tree.effect.dose else advise(tree, decisions),
        splits=tuple(split for node, split in splits if node.children),
        segments=tuple(_segment(tree, tree.nodes[i], paths[i], ids[i], decisions[i]) for i in ids),
        left_out=tree.left_out,
        notes=all_notes(tree.diagnostics),
        doubts=doubts(tree.diagnostics) or None,
        hints=hints(tree.diagnostics) or None,
        diagnostics=tree.diagnostics,
        undone=tuple(split for node, split in splits if not node.children),
        ranges=_ranges_part(tree) if tree.gives_ranges else None,
        forest=forest,
        bound=BoundPart(_error_bound(tree)) if is_bounded else None,
        reports=tree.reports,
    )


def _split(tree: Tree, node: Node, split: Split, path: Path) -> SplitSummary:
    return SplitSummary(
        feature=split.feature,
        depth=len(path),
        within=rule_text(tree, path),
        left=rule_text(tree, ((split, True),)),
        right=rule_text(tree, ((split, False),)),
        rows=node.rows,
        q=split.q,
        p_value=split.p_value,
        p_adjusted=split.p_adjusted,
        q_unclustered=split.q_unclustered,
        stability=_stability(tree, split),
        robust=split.robust,
        reason=split.undone_because,
    )


def _stability(tree: Tree, split: Split) -> StabilitySummary | None:
    if not (found := split.stability):
        return None
    feature = tree.feature(split.feature)
    cuts = tuple(c if feature.kind == "number" else value_text(feature, c) for c in found.cuts)
    return StabilitySummary(
        found.resamples, found.same_place, found.anywhere, found.agreement, cuts
    )


def _segment(tree: Tree, node: Node, path: Path, segment: int, decision: Decision) -> Segment:
    bought_discounted, best = None, node.best(tree.sign)
    if tree.options["unbought"]:
        purchases = sum(bought for _, bought in node.counts)
        bought_discounted = round(node.bought * node.counts[1][1] / (purchases or 1))
    return Segment(
        id=segment,
        rule=rule_text(tree, path),
        rows=node.rows,
        bought=node.bought,
        best_arm=best.arm if best else None,
        effects=tuple(map(EffectSummary.of, node.effects)),
        decision=decision,
        held_rows=round(sum(map(sum, node.counts))) if tree.options["holdout"] else None,
        bought_discounted=bought_discounted,
    )


def _ranges_part(tree: Tree) -> RangesPart:
    plans = tuple(plan for ratio in _PLANNED_RATIOS for plan in plan_audit(tree, ratio))
    return RangesPart(tree.options["gamma"], plans)


def _forest_part(forest: Forest) -> ForestPart:
    if forest.effect.dose:  # how much to give is no matter of one threshold
        return ForestPart(len(forest.trees), dict.fromkeys(forest.arms[1:]), forest.has_intervals)
    needed = zip(forest.arms[1:], thresholds(forest, forest.nodes[0]), strict=True)
    reachable = {arm: value if value < math.inf else None for arm, value in needed}
    return ForestPart(len(forest.trees), reachable, forest.has_intervals)


def _error_bound(tree: Tree) -> ErrorBound | None:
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
    return ErrorBound(bound, alpha, round(k), share)
