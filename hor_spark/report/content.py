"""What a report says, as tables of text. The terminal and the page lay it out."""

from dataclasses import dataclass, field

from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import Tree
from hor_spark.report.decision_sections import decision_section
from hor_spark.report.formatting import (
    effect_name,
    interval_text,
    number,
    p_text,
    percent,
    plural,
    range_text,
)
from hor_spark.report.robust_sections import robust_sections
from hor_spark.report.section import SPLIT_HEADERS, Section, interval_caption, split_row
from hor_spark.report.summary import Record


@dataclass
class Branch:
    label: str
    detail: str
    action: str = ""  # a segment's decision
    children: list["Branch"] = field(default_factory=list)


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
        action = summary["segments"][ids[index]]["decision"]["action"] if index in ids else ""
        made[index] = Branch(rule_text(tree, path[-1:], short=True), detail, action)
    for index, branch in made.items():
        branch.children = [made[child] for child in tree.nodes[index].children or ()]
    return made[0]


def sections(summary: Record) -> list[Section]:
    if "trees" in summary:
        found = _forest_sections(summary)
    elif summary["unbought"] == "ambiguous":
        found = robust_sections(summary)
    else:
        found = _plain_sections(summary)
    found.insert(1, decision_section(summary))
    found += [_stability(summary), *_weight_sections(summary)]
    return [section for section in found if section.rows]


def _plain_sections(summary: Record) -> list[Section]:
    several = len(summary["overall"]) > 1
    rate = number if summary["effect"] == "difference" else percent
    rows = []
    for segment in summary["segments"]:
        lead = [str(segment["id"]), segment["rule"], f"{segment['rows']:,}"]
        for effect in segment["effects"]:
            arm = [effect["arm"] + " *" * (effect["arm"] == segment["best_arm"])] * several
            rates = rate(effect["control_rate"]), rate(effect["treated_rate"])
            rows.append([*lead, *arm, *rates, interval_text(effect)])
            lead = ["", "", ""]
    caption = interval_caption(summary)
    if several:
        caption += " * marks the treated arm with the largest estimate."
    headers = [">id", "rule", ">rows", *["arm"] * several, ">untreated", ">treated"]
    return [
        Section(
            "Segments", [*headers, f">{effect_name(summary)} (95%)"], rows, caption, "segments"
        ),
        Section(
            "Splits", SPLIT_HEADERS, [split_row(s) for s in summary["splits"]], _bound(summary)
        ),
        Section(
            "Undone splits",
            [*SPLIT_HEADERS, "undone because"],
            [[*split_row(split), split["reason"]] for split in summary["undone"]],
        ),
    ]


def _bound(summary: Record) -> str:
    if not (bound := summary.get("error_bound")):
        return ""
    return f"The paper's bound on a log odds ratio's error is {number(bound['log_odds_ratio'])}."


def _forest_sections(summary: Record) -> list[Section]:
    checks = [
        [
            c["arm"],
            *(interval_text(c[h]) for h in ("lower_half", "upper_half")),
            p_text(c["p_value"]),
        ]
        for c in summary["out_of_bag"]
    ]
    return [
        Section(
            "Out-of-bag check",
            ["arm", ">ranked lower", ">ranked higher", ">p"],
            checks,
            f"The observed {effect_name(summary)} in each half of the rows, ranked by the trees "
            "that did not draw them. On noise, that tends to reverse the halves.",
        ),
        Section(
            "Importances",
            ["feature", ">share"],
            [[name, f"{share:.1%}"] for name, share in list(summary["importances"].items())[:20]],
            "Shares of the splits' evidence. They mean nothing unless the check passes."
            + " With arms='best' they describe the best arm only." * (len(checks) > 1),
            "importances",
        ),
    ]


def _stability(summary: Record) -> Section:
    rows, resamples = [], 0
    for split in summary["splits"]:
        if found := split.get("stability"):
            resamples = found["resamples"]
            cuts = "{1} ({0} to {2})".format(*found["cuts"]) if found["cuts"] else ""
            shares = [found[key] for key in ("same_place", "anywhere", "agreement")]
            rows.append(
                [split["left"], *("n/a" if s is None else f"{s:.0%}" for s in shares), cuts]
            )
    return Section(
        "Stability",
        ["split", ">same place", ">anywhere", ">same side", ">cut (90%)"],
        rows,
        f"In {plural(resamples, 'refit')} on bootstraps: how often the feature comes back, and, "
        "where it does so in the same place, the share of rows that keep their side.",
    )


def _weight_sections(summary: Record) -> list[Section]:
    weights = summary.get("weights", {"overlap": [], "balance": []})
    overlap = [
        [
            arm["arm"],
            f"{arm['rows']:,}",
            f"{arm['effective_rows']:,}",
            range_text(arm["propensity_low"], arm["propensity_high"]),
            f"{arm['without_overlap']:.1%}",
        ]
        for arm in weights["overlap"]
    ]
    return [
        Section(
            "Overlap",
            ["arm", ">rows", ">effective rows", ">propensity (98% of rows)", ">almost no chance"],
            overlap,
        ),
        Section(
            "Balance",
            ["confounder", ">before", ">after"],
            [
                [b["confounder"], f"{b['before']:.3f}", f"{b['after']:.3f}"]
                for b in weights["balance"]
            ],
            "The arms' largest standardized difference, before and after weighting. Under 0.1 is "
            "good. Confounders that were not named remain.",
        ),
    ]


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
        "funnel",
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
