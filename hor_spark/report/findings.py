"""The report's details for an analyst: the estimates, the segments' evidence, and the notes."""

from hor_spark.model.reports import ConstantScore
from hor_spark.report.doses import meaning
from hor_spark.report.formatting import estimate_text, p_text, plural, range_text
from hor_spark.report.net import net_sentences
from hor_spark.report.summary import EffectSummary, RangesPart, Summary
from hor_spark.report.wording import side_notes
from hor_spark.tree.rule import FAILS_WITH_CLUSTERS


def title(summary: Summary) -> str:
    """Return a title such as "HOR tree: odds ratio of bought by mailed, 20,000 rows"."""
    kind = "HOR forest" if summary.forest else "HOR tree"
    scale = summary.scale.dose
    by = "price" if scale and scale.of_price and summary.unbought else summary.treatment
    what = "from" if summary.scale.is_money else f"of {summary.outcome} by"
    return (
        f"{'Robust ' if summary.unbought else ''}{kind}: {summary.scale.label} {what} {by}, "
        f"{summary.rows:,} rows"
    )


def findings(summary: Summary) -> list[str]:
    """Return the sentences on the main estimates, and last the full assumption."""
    if ranges := summary.ranges:
        sentences = [
            _overall_range(summary),
            _certified_splits(summary, ranges),
            *_not_established(summary),
            *_next_audit(ranges),
        ]
    else:
        sentences = [
            _ranking(summary) if summary.forest else _segments(summary),
            *_overall(summary),
            *_whom_it_describes(summary),
        ]
    return [*sentences, *net_sentences(summary), summary.assumption]


def notes(summary: Summary) -> list[str]:
    """Return the minor notes, which a report lists below its answer."""
    sentences = list(side_notes(summary.diagnostics))
    if isinstance(summary.reports.score_model, ConstantScore):
        sentences.append(
            "There is too little to learn a score from, so all rows have the same score."
        )
    return sentences


def _overall(summary: Summary) -> list[str]:
    """Return the sentences on the overall effects, and on any audit and check of balance."""
    sentences = [
        f"The overall {summary.scale.label}{_against(summary, effect)} is {estimate_text(effect)}."
        for effect in summary.overall
    ]
    sentences += meaning(summary)
    if audited := summary.reports.audited:
        sentences.append(
            f"The audit covers {audited.audited_rows:,} of {audited.unbought_rows:,} "
            f"unbought visits, and {audited.discounted_share:.1%} of them were discounted."
        )
    if (check := summary.reports.balance) and not check.predicts_arm:
        how = "After the adjustments" if check.is_adjusted else "As in a random assignment"
        sentences.append(f"{how}, no feature predicts a row's treatment.")
    return sentences


def _against(summary: Summary, effect: EffectSummary) -> str:
    """Return " of ARM against CONTROL", or "" if the only arms are 0 and 1."""
    is_yes_or_no = not summary.several_arms and (summary.control, effect.arm) == ("0", "1")
    return "" if is_yes_or_no else f" of {effect.arm} against {summary.control}"


def _split_features(summary: Summary) -> str:
    return ", ".join(dict.fromkeys(split.feature for split in summary.splits))


def _segments(summary: Summary) -> str:
    if not summary.splits:
        return (
            "No segments were found: no split passes its test. The effect may still vary; a "
            "larger p_max shows the nearest misses."
        )
    count = len(summary.segments)
    subject = "The effect"
    if by_money := [split for split in summary.splits if split.by_money]:
        subject = "The gain" if len(by_money) == len(summary.splits) else "The effect or its gain"
    return f"{subject} differs between {count} segments, by {_split_features(summary)}."


def _ranking(summary: Summary) -> str:
    """Return a sentence or two on whether the forest's ranking beat chance out of bag."""
    checks = summary.reports.out_of_bag or ()
    if passed := [check for check in checks if check.better_than_chance]:
        p = p_text(min(check.p_value or 0.0 for check in passed))
        arms = ", ".join(check.arm for check in passed)
        how = "out of bag" if summary.scale.dose else f"out of bag, arm {arms}"
        sentence = f"The forest ranks rows better than chance ({how}, p = {p})."
        if summary.several_arms or not summary.reports.importances:
            return sentence
        return f"{sentence} Its main feature is {next(iter(summary.reports.importances))}."
    if summary.advice and summary.advice.by_rows:
        return f"Out of bag, the forest ranks rows by their gain, but not by {summary.scale.label}."
    if all(check.p_value is None for check in checks):
        return "The forest's ranking could not be checked out of bag. Evaluate it on new data."
    return (
        "The forest's ranking is not shown to be better than chance. The differences between its "
        "effects may be noise: do not target by them."
    )


def _overall_range(summary: Summary) -> str:
    """Return a sentence on whether the overall effect's range excludes no effect."""
    (low, high), neutral = summary.overall[0].ends, summary.scale.neutral
    verdict = "These logs cannot tell whether discounts change purchases"
    if low is not None and low > neutral:
        verdict = "If your assumption holds, discounts raise purchases"
    elif high is not None and high < neutral:
        verdict = "If your assumption holds, discounted visits buy less"
    return (
        f"{verdict}: the overall {summary.scale.label}'s range is {range_text(low, high)}, and "
        f"{neutral} is no effect."
    )


def _certified_splits(summary: Summary, ranges: RangesPart) -> str:
    """Return the sentences on which splits of a robust tree are certified, or why it has none."""
    splits, scenario = summary.splits, summary.reports.reference
    certified = sum(split.robust.verdict == "certified" for split in splits if split.robust)
    if splits and certified == len(splits):
        is_users_reference = scenario and scenario.kind != "paper"
        reference = "your reference" if is_users_reference else "the guess nearest no effect"
        return (
            f"{_segments(summary)} That is certified if the true discounts lie within "
            f"{100 * ranges.gamma:g} points of {reference}, which the logs cannot confirm."
        )
    if splits:
        return (
            f"The tree has {plural(len(splits), 'split')} "
            f"({_split_features(summary)}), {certified or 'none'} of them certified. A split that "
            "is not certified is not established: the way in which discounts were aimed could "
            "explain it."
        )
    if summary.undone:
        best = summary.undone[0]
        why = (
            best.reason
            if best.reason == FAILS_WITH_CLUSTERS
            else "the unknown discounts could explain it"
        )
        return f"No segments: the best split, {best.left}, was undone because {why}."
    return "No segments: no split passes its test under the best guess of the discounts."


def _not_established(summary: Summary) -> list[str]:
    """Return a sentence on the undone splits that survive the sampled scenarios, if any do."""
    rules = [s.left for s in summary.undone if s.robust and s.robust.verdict == "sampled"]
    if not rules:
        return []
    return [
        f"Not established: {'; '.join(rules)}. That survives the sampled scenarios, but other "
        "discounts within the budget would explain it."
    ]


def _next_audit(ranges: RangesPart) -> list[str]:
    """Return a sentence on the size of the first audit plan that is feasible, if there is one."""
    if not (plan := next((plan for plan in ranges.audit_plans if plan.rows), None)):
        return []
    return [
        f"Looking up the discount of {plan.rows:,} random unbought visits would tell apart "
        f"segments whose odds ratios differ by a factor of {plan.ratio:g}."
    ]


def _whom_it_describes(summary: Summary) -> list[str]:
    """Return a sentence on which rows the instrument's estimate rests on; none without a report."""
    if not (report := summary.readings):
        return []
    if report.leading_share is None:
        return [
            f"The estimate rests on the {report.coverage:.0%} of rows that have the instrument, "
            "and describes those whose discount it moves."
        ]
    return [
        f"The estimate rests on the {report.coverage:.0%} of visits for which another purchase "
        "shows the discount. Best-sellers whose discounts come and go count most: the top ten "
        f"give {report.leading_share:.0%} of the evidence."
    ]
