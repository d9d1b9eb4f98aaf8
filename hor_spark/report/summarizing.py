"""From a fitted model to its summary."""

import math
from dataclasses import replace

from hor_spark.designs.stored import assumption
from hor_spark.model.conditions import rule_text, value_text
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel, Node, Path, Split
from hor_spark.model.values import parts_of
from hor_spark.policy.actions import CANNOT_TELL, PROFIT, REVENUE, Decision
from hor_spark.policy.advice import Advice, AdvisedGroup, advise
from hor_spark.policy.audit_plan import plan_audit
from hor_spark.policy.decisions import decision_for, thresholds
from hor_spark.policy.experiments import plan_experiment
from hor_spark.policy.returns import returns_of, steps_of
from hor_spark.report.formatting import plural
from hor_spark.report.plain_rules import plain_rule
from hor_spark.report.stakes import stakes_of
from hor_spark.report.summary import (
    BoundPart,
    CheckSummary,
    EffectSummary,
    ErrorBound,
    ForestPart,
    RangesPart,
    Segment,
    SplitSummary,
    StabilitySummary,
    Summary,
)
from hor_spark.report.vocabulary import vocabulary_of
from hor_spark.report.wording import all_notes, doubts, hints, sentence
from hor_spark.stats.bound import error_bound

# A summary plans an audit for each of these factors between two segments' odds ratios.
_PLANNED_RATIOS = (1.5, 2.0, 3.0)
_PLANNED_POWER = 0.8  # of the test that the first screen suggests


def summarize(model: FittedModel, model_id: str) -> Summary:
    """Return the summary of a tree or a forest."""
    root, paths, options = model.nodes[0], dict(model.walk()), model.options
    splits = [
        (node, _split(model, node, node.split, paths[index]))
        for index, node in enumerate(model.nodes)
        if node.split
    ]
    forest = _forest_part(model) if isinstance(model, Forest) else None
    ids = {} if forest else model.segment_ids()
    is_bounded = model.effect.of_odds and not (forest or options["unbought"])
    decisions = {index: decision_for(model, model.nodes[index]) for index in model.segment_ids()}
    overall = decision_for(model, root)
    advice = None if model.effect.dose else advise(model, decisions)
    # A difference with a cost of contact takes its outcome to be money.
    counts_money = overall.basis in (PROFIT, REVENUE) or bool(advice and advice.curve)
    segments = [
        AdvisedGroup(
            rule_text(model, paths[i]),
            (segment,),
            model.nodes[i].rows,
            own.action,
            own.arm,
            Interval(),
            None,
            own.reason,
        )
        for segment, (i, own) in enumerate(decisions.items())
    ]
    return Summary(
        model_id=model_id,
        rows=root.rows,
        bought=root.bought,
        effect=options["effect"],
        unbought=options["unbought"],
        interval_kind=model.interval_kind,
        assumption=assumption(options),
        cluster=tuple(options["cluster"]),
        treatment=options["treatment"],
        outcome=options["outcome"],
        exposure=options["exposure"],
        within=tuple(options["within"]) or None,
        control=model.arms[0],
        goal=options["goal"],
        currency=options.get("currency") if counts_money else None,
        features=tuple(feature.name for feature in model.features),
        overall=_effects(root),
        decision=overall,
        net=returns_of(model, root, overall.arm),
        steps=steps_of(model, root, overall.arm),
        advice=advice,
        splits=tuple(split for node, split in splits if node.children),
        segments=tuple(
            _segment(model, model.nodes[i], paths[i], ids[i], decisions[i]) for i in ids
        ),
        left_out=model.left_out,
        checks=tuple(CheckSummary(d.code, d.outcome, sentence(d)) for d in model.diagnostics),
        notes=all_notes(model.diagnostics),
        doubts=doubts(model.diagnostics, with_alarms=False) or None,
        hints=hints(model.diagnostics) or None,
        diagnostics=model.diagnostics,
        undone=tuple(split for node, split in splits if not node.children),
        ranges=_ranges_part(model) if model.gives_ranges else None,
        forest=forest,
        bound=BoundPart(_error_bound(model)) if is_bounded else None,
        reports=model.reports,
        words=vocabulary_of(model),
        plain_rules={rule_text(model, path): plain_rule(model, path) for path in paths.values()}
        | _forest_groups(advice),
        stakes=stakes_of(model, overall, advice, segments),
        period=_period(model),
        sales=_sales(model),
        has_regular_price=options["price"] is not None,
        test_size=_test_size(model, decisions),
        covariates=tuple(
            dict.fromkeys(parts_of(*options["strata"], *options["confounders"], *options["within"]))
        ),
        states_belief=bool(options["share"]) or options["reference"] != "paper",
    )


def _forest_groups(advice: Advice | None) -> dict[str, str]:
    """Return plain names for the groups into which a forest's policy sorts its rows."""
    names = {}
    for group in advice.groups if advice and advice.by_rows else ():
        is_picked = group.rule.startswith("rows with an offer")
        names[group.rule] = (
            "picked by the model" if is_picked else "without advice" if group.reason else "the rest"
        )
    return names


def _test_size(model: FittedModel, decisions: dict[int, Decision]) -> int:
    if all(decision.action != CANNOT_TELL for decision in decisions.values()):
        return 0
    sizes = [plan.rows_per_arm for plan in plan_experiment(model, _PLANNED_POWER)]
    # A total that left out a segment would promise to settle more than it can.
    return 2 * sum(filter(None, sizes)) if all(sizes) else 0


def _period(model: FittedModel) -> str | None:
    """Return the time that the data covers, such as "39 weeks", if the fit recorded it."""
    funnel, market = model.reports.funnel, model.reports.market
    if funnel and (receipts := funnel.receipts):
        return plural(receipts.weeks - receipts.opening_weeks, "week")
    # A visit table keeps its funnel when a user filters it, and may then cover fewer days.
    rows = model.nodes[0].rows + sum(model.left_out.values())
    if funnel and funnel.days and rows == funnel.visits.rows_out:
        return plural(funnel.days, "day")
    return plural(market.period.count, market.period.unit) if market and market.period else None


def _sales(model: FittedModel) -> float | None:
    """Return what customers paid in that time, if the data has it."""
    funnel, money = model.reports.funnel, model.reports.money
    if funnel and funnel.receipts:
        return funnel.receipts.sales
    effect = model.nodes[0].effects[0]
    if effect.response and effect.returns and effect.returns.markdown:
        at_regular_prices = sum(b.sold[0] * b.sold[1] for b in effect.response.bands if b.sold)
        return max(at_regular_prices - effect.returns.markdown, 0.0)
    return money.sales if money else None


def _effects(node: Node) -> tuple[EffectSummary, ...]:
    """Return the node's effects. Where nothing was corrected, the plain figures are its own."""
    effects = (replace(effect, plain=effect.plain or effect.interval) for effect in node.effects)
    return tuple(map(EffectSummary.of, effects))


def _split(model: FittedModel, node: Node, split: Split, path: Path) -> SplitSummary:
    return SplitSummary(
        feature=split.feature,
        depth=len(path),
        within=rule_text(model, path),
        left=rule_text(model, ((split, True),)),
        right=rule_text(model, ((split, False),)),
        rows=node.rows,
        q=split.q,
        p_value=split.p_value,
        p_adjusted=split.p_adjusted,
        q_unclustered=split.q_unclustered,
        stability=_stability(model, split),
        robust=split.robust,
        reason=split.undone_because,
        by_money=split.by_money,
    )


def _stability(model: FittedModel, split: Split) -> StabilitySummary | None:
    if not (stability := split.stability):
        return None
    feature = model.feature(split.feature)
    cuts = tuple(c if feature.kind == "number" else value_text(feature, c) for c in stability.cuts)
    return StabilitySummary(
        stability.resamples, stability.same_place, stability.anywhere, stability.agreement, cuts
    )


def _segment(
    model: FittedModel, node: Node, path: Path, segment: int, decision: Decision
) -> Segment:
    bought_discounted, best = None, node.best(model.sign)
    if model.options["unbought"]:
        purchases = sum(bought for _, bought in node.counts)
        bought_discounted = round(node.bought * node.counts[1][1] / (purchases or 1))
    return Segment(
        id=segment,
        rule=rule_text(model, path),
        rows=node.rows,
        bought=node.bought,
        best_arm=best.arm if best else None,
        effects=_effects(node),
        decision=decision,
        net=returns_of(model, node, decision.arm),
        held_rows=round(sum(map(sum, node.counts))) if model.options["holdout"] else None,
        bought_discounted=bought_discounted,
    )


def _ranges_part(model: FittedModel) -> RangesPart:
    plans = tuple(plan for ratio in _PLANNED_RATIOS for plan in plan_audit(model, ratio))
    return RangesPart(model.options["gamma"], plans)


def _forest_part(forest: Forest) -> ForestPart:
    if forest.effect.dose:  # a dose has no single break-even above which to treat
        return ForestPart(len(forest.trees), dict.fromkeys(forest.arms[1:]), forest.has_intervals)
    break_evens = zip(forest.arms[1:], thresholds(forest, forest.nodes[0]), strict=True)
    reachable = {arm: value if value < math.inf else None for arm, value in break_evens}
    return ForestPart(len(forest.trees), reachable, forest.has_intervals)


def _error_bound(model: FittedModel) -> ErrorBound | None:
    """Return the paper's bound on the leaves' errors; None without splits or with an empty cell."""
    sizes = [sum(map(sum, node.counts)) for node in model.nodes]
    leaves = list(model.segment_ids())
    if (
        len(leaves) == 1
        or min(n for i in leaves for arm in model.nodes[i].counts for n in arm) <= 0
    ):
        return None
    k = min(sizes[i] for i in leaves)
    alpha = min(
        sizes[c] / sizes[i] for i, node in enumerate(model.nodes) for c in node.children or ()
    )
    share = min(n / sizes[i] for i in leaves for arm in model.nodes[i].counts for n in arm)
    bound = error_bound(max(sizes[0], 3), len(model.features), k, alpha, share)
    return ErrorBound(bound, alpha, round(k), share)
