"""What a report says in sentences: its title, its answer and its notes."""

from hor_spark.report.decision_sections import advice
from hor_spark.report.formatting import (
    effect_name,
    interval_text,
    no_effect,
    p_text,
    plural,
    range_text,
)
from hor_spark.report.summary import Record


def title(summary: Record) -> str:
    kind = "HOR forest" if "trees" in summary else "HOR tree"
    return (
        f"{'Robust ' if summary['unbought'] else ''}{kind}: {effect_name(summary)} of "
        f"{summary['outcome']} by {summary['treatment']}, {summary['rows']:,} rows"
    )


def answer(summary: Record) -> list[str]:
    """The result in plain words, then the assumption behind it."""
    if summary["unbought"] == "ambiguous":
        return [*_ranges(summary), advice(summary), summary["assumption"]]
    overall = [
        f"The overall {effect_name(summary)}{_against(summary, effect)} is {interval_text(effect)}."
        for effect in summary["overall"]
    ]
    if audited := summary.get("audited"):
        overall.append(
            f"The audit covers {audited['audited_rows']:,} of {audited['unbought_rows']:,} "
            f"unbought visits, and {audited['discounted_share']:.1%} of them were discounted."
        )
    return [
        _ranking(summary) if "trees" in summary else _segments(summary),
        advice(summary),
        *overall,
        summary["assumption"],
    ]


def _against(summary: Record, effect: Record) -> str:
    plain = len(summary["overall"]) == 1 and (summary["control"], effect["arm"]) == ("0", "1")
    return "" if plain else f" of {effect['arm']} against {summary['control']}"


def _split_features(summary: Record) -> str:
    return ", ".join(dict.fromkeys(split["feature"] for split in summary["splits"]))


def _segments(summary: Record) -> str:
    if not summary["splits"]:
        return (
            "No segments were found: no split passes its test. The effect may still vary; a "
            "larger p_max shows the nearest misses."
        )
    count = len(summary["segments"])
    return f"The effect differs between {count} segments, by {_split_features(summary)}."


def _ranking(summary: Record) -> str:
    if passed := [check for check in summary["out_of_bag"] if check["better_than_chance"]]:
        p = p_text(min(check["p_value"] for check in passed))
        arms = ", ".join(check["arm"] for check in passed)
        said = f"The forest ranks rows better than chance (out of bag, arm {arms}, p = {p})."
        main = f" Its main feature is {next(iter(summary['importances']))}."
        return said + main * (len(summary["overall"]) == 1)
    if all(check["p_value"] is None for check in summary["out_of_bag"]):
        return "The forest's ranking could not be checked out of bag. Evaluate it on new data."
    return (
        "The forest's ranking is not shown to be better than chance. The differences between its "
        "effects may be noise: do not target by them."
    )


def _ranges(summary: Record) -> list[str]:
    overall, splits = summary["overall"][0], summary["splits"]
    low, high, neutral = overall["range_low"], overall["range_high"], no_effect(summary)
    verdict = "These logs cannot tell whether discounts change purchases"
    if low is not None and low > neutral:
        verdict = "If your assumption holds, discounts raise purchases"
    elif high is not None and high < neutral:
        verdict = "If your assumption holds, discounted visits buy less"
    said = [
        f"{verdict}: the overall {effect_name(summary)}'s range is {range_text(low, high)}, and "
        f"{neutral} is no effect."
    ]
    certified = sum(split["verdict"] == "certified" for split in splits)
    if splits and certified == len(splits):
        paper = summary.get("reference", {}).get("kind", "paper") == "paper"
        reference = "the sampled scenario nearest no effect" if paper else "your reference"
        said.append(
            f"{_segments(summary)} That is certified if the true discounts lie within "
            f"{summary['gamma']:g} of {reference}, which the logs cannot confirm."
        )
    elif splits:
        said.append(
            f"The adversary left {plural(len(splits), 'split')} standing "
            f"({_split_features(summary)}), {certified or 'none'} of them certified. A split that "
            "is not certified is not established: the way in which discounts were aimed could "
            "explain it."
        )
    elif summary["undone"]:
        best = summary["undone"][0]
        said.append(
            f"No segments: the best split, {best['left']}, was undone because {best['reason']}."
        )
    else:
        said.append("No segments: no split passes its test under the reference scenario.")
    if plan := next((plan for plan in summary["audit_plans"] if plan["rows"]), None):
        said.append(
            f"Looking up the discount of {plan['rows']:,} random unbought visits would tell apart "
            f"segments whose odds ratios differ by a factor of {plan['ratio']:g}."
        )
    return said


def remarks(summary: Record) -> list[str]:
    said = list(summary["notes"])
    if summary.get("score_model", {}).get("model") == "constant":
        said.append("There is too little to learn a score from, so all rows have the same score.")
    return said
