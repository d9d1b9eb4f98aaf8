"""What a report says, as sentences and tables of text. The terminal and the page lay it out."""

from dataclasses import dataclass, field

from hor_spark.model.tree import Tree
from hor_spark.report.conditions import rule_text
from hor_spark.report.summary import Record


@dataclass(frozen=True)
class Section:
    title: str
    headers: list[str]  # a header that starts with ">" has its column aligned right
    rows: list[list[str]]
    caption: str = ""


@dataclass
class Branch:
    label: str
    detail: str
    children: list["Branch"] = field(default_factory=list)


def number(value: float | None) -> str:
    if value is None:
        return "n/a"
    if value and not 0.01 <= abs(value) < 1e6:
        return f"{value:.2g}"
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.2f}"


def p_text(p: float) -> str:
    return "<1e-300" if p < 1e-300 else f"{p:.2g}"


def interval_text(effect: Record) -> str:
    if effect["estimate"] is None:
        return "not estimable"
    return (
        f"{number(effect['estimate'])} ({number(effect['ci_low'])} to {number(effect['ci_high'])})"
    )


def range_text(low: float | None, high: float | None) -> str:
    if low is None and high is None:
        return "not estimable"
    return f"{number(low)} to {'no upper bound' if high is None else number(high)}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def title(summary: Record) -> str:
    kind = "Robust HOR tree" if summary["unbought"] else "HOR tree"
    return (
        f"{kind}: odds ratio of {summary['outcome']} by {summary['treatment']}, "
        f"{summary['rows']:,} rows"
    )


def answer(summary: Record) -> list[str]:
    """The result in plain words, then the assumption behind it."""
    segments, splits = summary["segments"], summary["splits"]
    features = ", ".join(dict.fromkeys(split["feature"] for split in splits))
    if not summary["unbought"]:
        found = (
            f"The effect differs between {len(segments)} segments, by {features}."
            if splits
            else "No segments were found: no split passes its test."
        )
        overall = [
            f"Overall, arm {effect['arm']} against {summary['control']}: {interval_text(effect)}."
            for effect in summary["overall"]
        ]
        return [found, *overall, summary["assumption"]]

    overall = summary["overall"][0]
    said = [
        "These logs cannot tell whether discounts change purchases: the overall odds ratio's "
        f"range is {range_text(overall['range_low'], overall['range_high'])}, and 1 is no effect."
    ]
    certified = sum(split["verdict"] == "certified" for split in splits)
    if splits:
        said.append(
            f"The adversary left {plural(len(splits), 'split')} standing ({features}), "
            f"{certified or 'none'} of them certified. A split that is not certified is not "
            "established: the way in which discounts were aimed could explain it."
        )
    elif summary["undone"]:
        said.append("No segments: the unknown discounts could explain the best split.")
    else:
        said.append("No segments: no split passes its test under the reference scenario.")
    return [*said, summary["assumption"]]


def branches(tree: Tree, summary: Record) -> Branch:
    ids = tree.segment_ids()
    made: dict[int, Branch] = {}
    for index, path in tree.walk():
        detail = f"{tree.nodes[index].rows:,} rows"
        if index in ids:
            segment = summary["segments"][ids[index]]
            detail = f"segment {segment['id']}, {detail}"
            for effect in segment["effects"]:
                if effect["arm"] == segment["best_arm"]:
                    arm = f"{effect['arm']} " if len(tree.arms) > 2 else ""
                    detail += f", {arm}{interval_text(effect)}"
        made[index] = Branch(rule_text(tree, path[-1:], short=True), detail)
    for index, branch in made.items():
        branch.children = [made[child] for child in tree.nodes[index].children or ()]
    return made[0]


def sections(summary: Record) -> list[Section]:
    build = _robust_sections if summary["unbought"] else _plain_sections
    return [section for section in build(summary) if section.rows]


def _plain_sections(summary: Record) -> list[Section]:
    rows = []
    for segment in summary["segments"]:
        lead = [str(segment["id"]), segment["rule"], f"{segment['rows']:,}"]
        for effect in segment["effects"]:
            best = len(segment["effects"]) > 1 and effect["arm"] == segment["best_arm"]
            rows.append([*lead, effect["arm"] + (" *" if best else ""), interval_text(effect)])
            lead = ["", "", ""]
    caption = "Intervals are in-sample: the same rows chose the splits, so differences look larger."
    if len(summary["overall"]) > 1:
        caption += " * marks the treated arm with the largest estimate."
    return [
        Section("Segments", [">id", "rule", ">rows", "arm", ">odds ratio (95%)"], rows, caption),
        Section("Splits", _SPLIT_HEADERS, [_split_row(split) for split in summary["splits"]]),
    ]


_SPLIT_HEADERS = ["split", "within", ">Q", ">adjusted p"]


def _split_row(split: Record) -> list[str]:
    return [split["left"], split["within"], number(split["q"]), p_text(split["p_adjusted"])]


def _robust_sections(summary: Record) -> list[Section]:
    ranges, sampled = [], []
    for segment in summary["segments"]:
        (effect,) = segment["effects"]
        rate = segment["bought_discounted"] / segment["bought"] if segment["bought"] else None
        ranges.append(
            [
                str(segment["id"]),
                segment["rule"],
                f"{segment['rows']:,}",
                f"{segment['bought']:,}",
                "n/a" if rate is None else f"{rate:.0%}",
                range_text(effect["range_low"], effect["range_high"]),
            ]
        )
        envelope = range_text(effect["sampled_low"], effect["sampled_high"])
        sampled.append([str(segment["id"]), interval_text(effect["worst_case"]), envelope])

    def judged(splits: list[Record], last: str) -> list[list[str]]:
        return [[*_split_row(s), f"{s['breakdown_gamma']:.3f}", s[last]] for s in splits]

    split_headers = [*_SPLIT_HEADERS, ">breaks at"]
    return [
        Section(
            "Segments",
            [">id", "rule", ">rows", ">bought", ">of those discounted", ">odds ratio's range"],
            ranges,
        ),
        Section(
            "Splits",
            [*split_headers, "verdict"],
            judged(summary["splits"], "verdict"),
            "A split breaks at this distance from the reference scenario. It is certified if that "
            f"exceeds gamma ({summary['gamma']:g}); 'sampled' means not established.",
        ),
        Section(
            "Undone splits",
            [*split_headers, "undone because"],
            judged(summary["undone"], "reason"),
            "Knowing the discount on a random sample of unbought visits would settle these.",
        ),
        Section(
            "Sampled scenarios (a description, not evidence)",
            [">id", ">adversary's scenario", ">all scenarios"],
            sampled,
            "The sampler builds an effect into every scenario, so these figures exceed 1 even "
            "where discounts do nothing. Base no decision on them.",
        ),
    ]


def remarks(summary: Record) -> list[str]:
    said = list(summary["notes"])
    score = summary.get("score_model", {})
    if score.get("auc") is not None:
        drivers = ", ".join(list(score["importances"])[:3])
        said.append(
            f"Score model: {score['model']} on {score['purchases']:,} purchases, held-out AUC "
            f"{score['auc']:.2f}. Its main features are {drivers}."
        )
    elif score.get("model") == "constant":
        said.append("There is too little to learn a score from, so all rows have the same score.")
    return said


def funnel(audit: Record) -> Section:
    """What each sessionizing rule removed."""
    rows = []
    for table in ("views", "lines", "visits"):
        counts = audit[table]
        rows.append([table, "in", f"{counts['in']:,}"])
        rows += [
            ["", f"− {why.replace('_', ' ')}", f"{n:,}"]
            for why, n in counts["removed"].items()
            if n
        ]
        rows.append(["", "out", f"{counts['out']:,}"])
    caption = f"{plural(audit['sessions'], 'session')}; {audit['bought']:,} visits bought"
    return Section(
        "From clicks to visits",
        ["table", "step", ">rows"],
        rows,
        f"{caption}, {audit['bought_discounted']:,} of them at a discount.",
    )


def truth_section(truth: Record) -> Section:
    """A simulated store's real segments."""
    rows = [
        [s["rule"], f"{s['visits']:,}", number(s["odds_ratio"]), number(s["sample_odds_ratio"])]
        for s in truth["segments"]
    ]
    return Section(
        "The simulated truth",
        ["segment", ">visits", ">odds ratio", ">in this sample"],
        rows,
        "The logs show a discount only on what was bought, so no fit sees these figures.",
    )
