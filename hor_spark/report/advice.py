"""A model's decisions, in a sentence or three."""

from hor_spark.decisions.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT
from hor_spark.report import doses
from hor_spark.report.formatting import number, plural
from hor_spark.report.summary import Group, Summary

_MOST_NAMED, _MOST_LETTERS = 3, 160  # more segments than that are only counted
_OPENINGS = {TREAT: "treat", DO_NOT_TREAT: "do not treat", CANNOT_TELL: "the data cannot tell for"}
_FOR_EVERYBODY = {
    DO_NOT_TREAT: "treat nobody",
    CANNOT_TELL: "the data cannot tell whether to treat",
}


def advice(summary: Summary) -> str:
    """Return the aim, and whom to treat for it."""
    if scale := doses.scale_of(summary):
        return doses.advice(summary, scale)
    basis = summary.decision.basis
    aim = f"To raise {summary.outcome}, whatever it costs"
    if basis in ("revenue", "profit"):
        aim = f"For {basis}"
    return f"{aim}: {'; '.join(_by_rows(summary) or _by_groups(summary))}."


def _by_rows(summary: Summary) -> list[str]:
    """Return the advice of a forest whose ranking holds, and else nothing."""
    checks = summary.diagnostics.out_of_bag or ()
    if not (summary.forest and any(check.better_than_chance for check in checks)):
        return []
    needed = {
        arm: number(value) for arm, value in summary.forest.treat_above.items() if value is not None
    }
    if not needed:
        return []
    if not summary.forest.has_intervals:
        column = "hor_effect_{}" if summary.several_arms else "hor_effect"
        above = [f"{column.format(arm)} is above {value}" for arm, value in needed.items()]
        return [f"treat the rows whose {', or '.join(above)}"]
    # Rows are drawn toward the overall effect, so an estimate alone may have the wrong sign.
    least = " or ".join(
        f"{value} where {arm} is the best arm" if summary.several_arms else value
        for arm, value in needed.items()
    )
    return [
        f"score with intervals, and treat the rows whose hor_effect_low is above {least}",
        "where only hor_effect is, the data cannot tell",
    ]


def _by_groups(summary: Summary) -> list[str]:
    said = []
    for action, opening in _OPENINGS.items():
        own = [group for group in summary.groups if group.decision.action == action]
        if len(own) == len(summary.groups) and action in _FOR_EVERYBODY:
            said.append(_FOR_EVERYBODY[action])
        elif own:
            said.append(f"{opening} {_whom(summary, own, action)}")
    return said


def _whom(summary: Summary, groups: list[Group], action: str) -> str:
    names_arm = summary.several_arms and action == TREAT
    rules = [f"{g.rule} (with {g.decision.arm})" if names_arm else g.rule for g in groups]
    short = len(groups) <= _MOST_NAMED and sum(map(len, rules)) < _MOST_LETTERS
    whom = ", or ".join(rules) if short else plural(len(groups), "segment")
    if len(summary.segments) <= 1:
        return whom
    return f"{whom} ({sum(group.rows for group in groups) / summary.rows:.0%} of rows)"
