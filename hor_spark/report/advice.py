"""A model's decisions in sentences: whom to treat, what that earns, and how sure that is."""

from hor_spark.model.diagnostics import CORRECTED
from hor_spark.model.scope import NO_OVERLAP
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, PROFIT, REVENUE, TREAT, verdict_of
from hor_spark.policy.advice import Advice, AdvisedGroup
from hor_spark.report import doses
from hor_spark.report.formatting import amount, number, plural, share_text, total_text
from hor_spark.report.summary import Summary

_MOST_NAMED = 3  # the headline names at most this many groups, and otherwise counts them
_MOST_LETTERS = 120  # it also counts them if their rules together are this long
_FOR_EVERYBODY = {
    DO_NOT_TREAT: "treat nobody",
    CANNOT_TELL: "the data cannot tell whether to treat",
}


def headline(summary: Summary) -> str:
    """Return the report's main sentence, such as "For profit: treat age <= 39 (40% of rows)"."""
    if _is_all_withheld(summary):
        return "No advice: a check withholds every action, so each is cannot tell."
    if scale := summary.scale.dose:
        return doses.advice(summary, scale)
    assert summary.advice
    aim = f"To {'lower' if summary.goal == 'lower' else 'raise'} {summary.outcome}"
    if summary.is_priced:
        aim = f"For {summary.decision.basis}"
    balance, codes = summary.reports.balance, {check.code for check in summary.checks}
    if balance and balance.predicts_arm and "worded_doubt" in codes:  # a model of an earlier format
        aim = f"Only if the arms were alike, {aim[0].lower()}{aim[1:]}"
    advised = _advice_by_row(summary) or _advice_by_group(summary, summary.advice)
    if any((check.code, check.outcome) == (NO_OVERLAP, CORRECTED) for check in summary.checks):
        advised += ", apart from the rows that had no choice of arm, where the data cannot tell"
    return f"{aim}: {advised}."


def _is_all_withheld(summary: Summary) -> bool:
    if summary.advice:
        return all(group.reason for group in summary.advice.groups)
    return all(group.decision.reason for group in summary.groups)


def measure(summary: Summary) -> str:
    """Return the unit of this model's gains, such as "extra profit" or "deaths avoided"."""
    unit = measure_of(summary.decision.basis, summary.outcome, summary.goal)
    return f"{unit} in {summary.currency}" if summary.currency else unit


def measure_of(basis: str, outcome: str, goal: str) -> str:
    """Return the unit of a gain in words, for a decision's `basis`, outcome column and goal."""
    if basis in (PROFIT, REVENUE):
        return f"extra {basis}"
    return f"{outcome} avoided" if goal == "lower" else f"extra {outcome}"


def earnings(summary: Summary) -> list[str]:
    """Return a sentence on the total gain from following the advice, or none if it is unknown."""
    advice = summary.advice
    if not advice or not advice.total.rows or advice.total.gain.ci_low is None:
        return []
    if _advice_by_row(summary) and not advice.by_rows:  # a stored forest, whose rows have no gains
        return []
    total, over = advice.total, f"over these {summary.rows:,} rows"
    gain, cost = total_text(total.gain, summary.currency), amount(total.cost, summary.currency)
    if summary.is_priced:
        spent = f", after a cost of {cost}" if total.cost else ""
        basis = summary.decision.basis
        return [f"That earns {gain} more {basis} than treating nobody{spent}, {over}."]
    if total.cost:
        return [f"That brings {gain} {measure(summary)}, net of a cost of {cost}, {over}."]
    way = "lowers" if summary.goal == "lower" else "raises"
    return [f"That {way} {summary.outcome} by {gain} in all, {over}."]


def sureness(summary: Summary) -> list[str]:
    """Return a paragraph on how certain the advice is, as a list that is empty without advice."""
    if not (advice := summary.advice) or _is_all_withheld(summary):
        return []
    sentences, threshold = [], "break-even" if summary.is_priced or advice.curve else "no effect"
    if advice.by_rows and summary.forest:
        return [
            "Each row's estimate chooses its offer. The totals are from similar rows that the "
            "trees had not seen."
        ]
    if advice.total.rows:
        interval_name = "range" if summary.ranges else "95% interval"
        sentences.append(
            f"Wherever it says treat, the whole {interval_name} is beyond {threshold}."
        )
        if summary.splits and summary.interval_kind == "in-sample" and not summary.ranges:
            sentences.append(
                "The same rows chose the segments, so expect a little less from new ones."
            )
    undecided = [group for group in advice.groups if group.action == CANNOT_TELL]
    if withheld_rows := sum(group.rows for group in undecided if group.reason):
        share = share_text(withheld_rows / summary.rows)
        sentences.append(f"For {share} of rows a check withholds the action.")
    if undecided_rows := sum(group.rows for group in undecided if not group.reason):
        opening = f"For {share_text(undecided_rows / summary.rows)} of rows the data cannot tell"
        opening = opening if len(advice.groups) > 1 else "More data may tell"
        sentences.append(f"{opening}: plan-experiment says how many rows would settle that.")
    elif not (advice.total.rows or undecided):
        sentences.append(
            f"The whole {'range' if summary.ranges else '95% interval'} falls short of {threshold}."
        )
    return [" ".join(sentences)]


def cautions(summary: Summary) -> list[str]:
    """Return the hints on options that could change the advice, such as `goal="lower"`."""
    sentences = list(summary.hints or ())
    lowers = any(group.decision.action == DO_NOT_TREAT for group in summary.groups)
    has_costs = summary.is_priced or (summary.advice and summary.advice.curve)
    if lowers and summary.goal == "higher" and not has_costs:
        sentences.append(
            f'If {summary.outcome} is a harm, set goal="lower": the advice then turns round.'
        )
    return sentences


def _advice_by_row(summary: Summary) -> str:
    """Return a forest's advice on which rows to treat, or "" if it cannot tell rows apart.

    Also returns "" for a tree.
    """
    checks, forest = summary.reports.out_of_bag or (), summary.forest
    if summary.reports.market and summary.reports.market.method:  # all rows have one net return
        return ""
    if forest and summary.advice and summary.advice.by_rows:
        total = summary.advice.total
        if not total.rows:
            return "no row is expected to gain"
        rows = f"the {share_text(total.rows / summary.rows)} of rows that the model's policy marks"
        if verdict_of(total.gain) == TREAT:
            return f"treat {rows}"
        return f"the data cannot tell whether to treat {rows}"
    ranks_well = any(check.better_than_chance for check in checks)
    if not (forest and ranks_well):
        return ""
    column = "hor_effect_{}" if summary.several_arms else "hor_effect"
    side = "below" if summary.goal == "lower" else "above"
    conditions = [
        f"{column.format(arm)} is {side} {number(value)}"
        for arm, value in forest.treat_above.items()
        if value is not None
    ]
    return f"treat the rows whose {', or '.join(conditions)}" if conditions else ""


def _advice_by_group(summary: Summary, advice: Advice) -> str:
    """Return the advice on which groups to treat, as a clause for the headline."""
    if treated := [group for group in advice.groups if group.action == TREAT]:
        rest = {group.action for group in advice.groups} - {TREAT}
        return _offers(summary, treated) + (", and nobody else" * (rest == {DO_NOT_TREAT}))
    if len({group.action for group in advice.groups}) == 1:
        return _FOR_EVERYBODY[advice.groups[0].action]
    untreated = [group for group in advice.groups if group.action == DO_NOT_TREAT]
    return f"do not treat {_whom(summary, untreated)}; for the others the data cannot tell"


def _offers(summary: Summary, groups: list[AdvisedGroup]) -> str:
    """Return a clause that names the groups to treat and, with several arms, each one's arm."""
    if not summary.several_arms:
        return f"treat {_whom(summary, groups)}"
    arms = dict.fromkeys(group.arm for group in groups)
    clauses = [
        f"arm {arm} to {_whom(summary, [g for g in groups if g.arm == arm])}" for arm in arms
    ]
    return f"give {'; '.join(clauses)}"


def _whom(summary: Summary, groups: list[AdvisedGroup]) -> str:
    """Name the groups by their rules, or count them if that is too long, with their row share."""
    rules = [group.rule for group in groups]
    short = len(groups) <= _MOST_NAMED and sum(map(len, rules)) < _MOST_LETTERS
    whom = ", or ".join(rules) if short else f"the {plural(len(groups), 'group')} marked below"
    rows = sum(group.rows for group in groups)
    return whom if rows == summary.rows else f"{whom} ({share_text(rows / summary.rows)} of rows)"
