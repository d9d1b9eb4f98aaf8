"""Decisions in words and as a table."""

from collections.abc import Callable

from hor_spark.decisions.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT
from hor_spark.report.formatting import number, plural
from hor_spark.report.section import Section
from hor_spark.report.summary import Record

_MOST_NAMED = 3


def _deciders(summary: Record) -> list[Record]:
    everybody = {
        "id": "",
        "rule": "everybody",
        "rows": summary["rows"],
        "decision": summary["decision"],
    }
    return list(summary["segments"]) or [everybody]


def advice(summary: Record) -> str:
    """The decisions, in a sentence or three."""
    said, several = [], len(summary["overall"]) > 1
    openings = {
        TREAT: "treat",
        DO_NOT_TREAT: "do not treat",
        CANNOT_TELL: "the data cannot tell for",
    }
    for action, opening in openings.items():
        own = [segment for segment in _deciders(summary) if segment["decision"]["action"] == action]
        if not own:
            continue
        rules = [
            s["rule"] + f" (with {s['decision']['arm']})" * (several and action == TREAT)
            for s in own
        ]
        share = sum(segment["rows"] for segment in own) / summary["rows"]
        short = len(own) <= _MOST_NAMED and sum(map(len, rules)) < 160
        whom = ", or ".join(rules) if short else plural(len(own), "segment")
        if len(own) == len(_deciders(summary)) and action != TREAT:
            said.append(
                "treat nobody"
                if action == DO_NOT_TREAT
                else "the data cannot tell whether to treat"
            )
        else:
            said.append(
                f"{opening} {whom}" + f" ({share:.0%} of rows)" * (len(summary["segments"]) > 1)
            )
    basis = summary["decision"]["basis"]
    aim = (
        f"For {basis}"
        if basis in ("revenue", "profit")
        else f"To raise {summary['outcome']}, whatever it costs"
    )
    if any(check["better_than_chance"] for check in summary.get("out_of_bag", ())):
        column = "hor_effect_{}" if several else "hor_effect"
        above = [
            f"{column.format(arm)} is above {number(v)}"
            for arm, v in summary["treat_above"].items()
            if v is not None
        ]
        said = [f"treat the rows whose {', or '.join(above)}"] if above else said
    return f"{aim}: {'; '.join(said)}."


def spanned(figure: Record, shown: Callable[[float], str] = number) -> str:
    """An estimate with its interval, or a range."""
    estimate, low, high = figure["estimate"], figure["ci_low"], figure["ci_high"]
    if low is None:
        return "n/a" if estimate is None else shown(estimate)
    ends = f"{shown(low)} or more" if high is None else f"{shown(low)} to {shown(high)}"
    return ends if estimate is None else f"{shown(estimate)} ({ends})"


def decision_section(summary: Record) -> Section:
    is_ratio = summary["effect"] != "difference"
    columns: dict[str, Callable[[Record], str]] = {"decision": lambda d: d["action"]}
    if len(summary["overall"]) > 1:
        columns["arm"] = lambda d: d["arm"]
    if is_ratio:
        columns |= {
            ">risk ratio": lambda d: spanned(d["risk_ratio"]),
            ">break-even": lambda d: number(d["break_even"]),
            ">discount that pays": lambda d: spanned(d["largest_discount"], "{:.0%}".format),
            f">extra {summary['outcome']}": lambda d: spanned(
                d["extra_purchases"], "{:,.0f}".format
            ),
            ">E-value": lambda d: number(d["e_value"]["limit"]),
        }
    else:
        columns[f">extra {summary['outcome']}"] = lambda d: spanned(d["extra_purchases"])
    what = "range" if summary["unbought"] == "ambiguous" else "interval"
    caption = (
        f"Treat where the whole {what} is above break-even. Extras are for treating all of a "
        "segment's rows instead of none"
    )
    if is_ratio:
        caption += (
            "; purchases may be earlier ones rather than new. The largest discount that pays "
            "assumes that the response stays as it was. A confounder would need the E-value's "
            f"strength to move the {what} to no effect"
        )
    rows = [
        [str(s["id"]), *(text(s["decision"]) for text in columns.values())]
        for s in _deciders(summary)
    ]
    return Section("Decisions", [">id", *columns], rows, caption + ".", "decisions")
