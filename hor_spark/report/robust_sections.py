"""The tables of a fit in which the discounts of unbought rows are unknown."""

from hor_spark.report.formatting import (
    effect_name,
    effect_text,
    interval_text,
    number,
    p_text,
    range_text,
)
from hor_spark.report.section import SPLIT_HEADERS, Section, interval_caption, split_row
from hor_spark.report.summary import Record

_METHODS = {
    "score": "the score (missing at random)",
    "draws": "draws from the score",
    "mice": "MICE",
    "scenarios": "sampled scenarios",
}


def robust_sections(summary: Record) -> list[Section]:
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
                effect_text(effect) + " †" * effect["few_clusters"],
            ]
        )
        envelope = range_text(effect["sampled_low"], effect["sampled_high"])
        sampled.append([str(segment["id"]), interval_text(effect["worst_case"]), envelope])

    def judged(splits: list[Record], last: str) -> list[list[str]]:
        return [[*split_row(s), f"{s['breakdown_gamma']:.3f}", s[last]] for s in splits]

    split_headers = [*SPLIT_HEADERS, ">breaks at"]
    return [
        Section(
            "Segments",
            [
                ">id",
                "rule",
                ">rows",
                ">bought",
                ">of those discounted",
                f">{effect_name(summary)}'s range",
            ],
            ranges,
            interval_caption(summary) if "holdout" in summary else "",
            "segments",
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
        ),
        audit_section(summary["audit_plans"]),
        _gamma_curve(summary),
        Section(
            "Sampled scenarios (a description, not evidence)",
            [">id", ">adversary's scenario", ">all scenarios"],
            sampled,
            "The sampler builds an effect into every scenario, so these figures show one even "
            "where discounts do nothing. Base no decision on them.",
        ),
        _score_models(summary),
        _imputations(summary),
        _plain_tree(summary),
    ]


def audit_section(plans: list[Record]) -> Section:
    ratios = list(dict.fromkeys(plan["ratio"] for plan in plans))
    rows: dict[tuple[str, str], list[str]] = {}
    for plan in plans:
        size = f"{plan['rows']:,}" if plan["rows"] else "none suffices"
        rows.setdefault((plan["split"], plan["within"]), []).append(size)
    return Section(
        "Unbought visits to audit",
        ["split", "within", *(f">factor {ratio:g}" for ratio in ratios)],
        [[*names, *sizes] for names, sizes in rows.items()],
        "A random sample of this size finds odds ratios that far apart with 80% power, if rows are "
        "independent and the assumed shares hold. The command plan-audit draws it."
        if plans
        else "Every split is certified, so there is nothing to settle.",
    )


def _gamma_curve(summary: Record) -> Section:
    """That of the split nearest the root, at a few of its points."""
    splits = [split for split in summary["splits"] + summary["undone"] if split["gamma_curve"]]
    if not splits:
        return Section("", [], [])
    split = splits[0]
    marks = {summary["gamma"]: "the budget", split["breakdown_gamma"]: "breaks here"}
    shown = {0, *marks, *(factor * split["breakdown_gamma"] for factor in (0.5, 2))}
    return Section(
        f"Worst adjusted p of {split['left']}, as gamma grows",
        [">gamma", ">sampled scenarios", ">any assignment", ""],
        [
            [
                f"{p['gamma']:.3g}",
                p_text(p["p_sampled"]),
                p_text(p["p_any"]),
                marks.get(p["gamma"], ""),
            ]
            for p in split["gamma_curve"]
            if p["gamma"] in shown
        ],
        "How far the true discounts may lie from the reference before the split fails its test.",
        "gamma",
    )


def _score_models(summary: Record) -> Section:
    used = summary["score_model"]
    models = summary.get("score_models", [used] if "brier" in used else [])
    return Section(
        "The score model, on held-out purchases",
        ["model", ">AUC", ">Brier", ">calibration error", "main features"],
        [
            [
                model["model"] + " (used)" * (model["model"] == used["model"] and len(models) > 1),
                *(f"{model[key]:.3f}" for key in ("auc", "brier", "calibration_error")),
                ", ".join(f"{k} {v:.0%}" for k, v in list(model["importances"].items())[:3]),
            ]
            for model in models
        ],
        "It predicts which purchases were discounted. Scenarios rest on it; certificates do not.",
        "calibration",
    )


def _plain_tree(summary: Record) -> Section:
    return Section(
        "Without the adversary (a description, not evidence)",
        ["rule", ">rows", f">{effect_name(summary)}"],
        [[s["rule"], f"{s['rows']:,}", interval_text(s)] for s in summary.get("plain_tree", ())],
        "The tree that grows if the reference scenario is taken for the truth, and rows for "
        "independent.",
    )


def _imputations(summary: Record) -> Section:
    return Section(
        "Imputations (a description, not evidence)",
        ["method", ">data sets", ">discounted (sd)", f">{effect_name(summary)} (sd)"],
        [
            [
                _METHODS[row["method"]],
                f"{row['data_sets']:,}",
                f"{row['share']:.1%} ({row['share_sd']:.1%})",
                f"{number(row['effect'])} ({number(row['effect_sd'])})",
            ]
            for row in summary.get("imputations", ())
        ],
        "The imputations assume that unbought visits were discounted like similar purchases, which "
        "is to assume that discounts do nothing.",
    )
