"""Plan audits: how many unbought rows to look up, to settle splits that unknown discounts blur."""

from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import ndtri

from hor_spark.errors import InputError
from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import FittedModel, Side
from hor_spark.stats.planning import audit_size

_TESTS_PER_FEATURE = (
    10  # scanning an ordered feature's cuts is like about this many independent tests
)


@dataclass(frozen=True)
class AuditPlan:
    """How many unbought rows to look up to confirm one split.

    The audit is sized to detect that the two children's odds ratios differ by the factor `ratio`.
    """

    split: str
    within: str
    ratio: float
    shares: list[float]  # of each child's unbought rows, taken to be discounted
    rows: int | None  # None if no audit suffices


def plan_audit(model: FittedModel, ratio: float, share: Sequence[float] = ()) -> list[AuditPlan]:
    """Return an audit plan for each split that was undone or not certified.

    If the tree has no splits at all, the one plan is for a split into equal halves. `ratio` is the
    factor between the children's odds ratios to detect. `share` is the assumed discounted share of
    unbought rows: one number for both children, or one for each. It defaults to the shares of the
    reference scenario.
    """
    if not model.gives_ranges:
        raise InputError(
            "Only a fit with unbought='ambiguous' leaves anything for an audit to settle."
        )
    if not 1 < ratio < 1e9:
        raise InputError(
            f"ratio={ratio:g} is not valid: it is a factor between two odds ratios, above 1."
        )
    if len(share) > 2 or not all(0 < value < 1 for value in share):
        raise InputError("share is one or two numbers between 0 and 1.")
    root, paths = model.nodes[0], dict(model.walk())
    unbought = root.rows - root.bought
    open_splits = [
        (
            rule_text(model, ((split, True),)),
            rule_text(model, paths[i]),
            verdict.critical_q,
            verdict.sides,
        )
        for i, node in enumerate(model.nodes)
        if (split := node.split)
        and (verdict := split.robust)
        and verdict.sides
        and verdict.verdict != "certified"
    ]
    if not open_splits and not root.children:
        open_splits = [("any split into equal halves", "everybody", *_halves(model))]
    searched_unbought = unbought * _search_rows(model) / root.rows
    plans = []
    for rule, within, critical_q, sides in open_splits:
        shares = [share[0], share[-1]] if share else [side.reference_share for side in sides]
        groups = [
            (side.unbought / searched_unbought, s) for side, s in zip(sides, shares, strict=True)
        ]
        purchases = [n for side in sides for n in (side.full_price, side.discounted)]
        rows = audit_size(ratio, critical_q or 0.0, groups, purchases, model.options["min_cell"])
        rows = rows and round(rows * unbought / searched_unbought)
        rows = rows if rows and rows <= unbought else None
        plans.append(AuditPlan(rule, within, ratio, shares, rows))
    return plans


def _search_rows(model: FittedModel) -> int:
    """Return the number of rows that chose the splits."""
    holdout = model.reports.holdout
    return holdout.search_rows if holdout else model.nodes[0].rows


def _halves(model: FittedModel) -> tuple[float, tuple[Side, ...]]:
    """Return the critical Q and the two `Side`s of a hypothetical split into equal halves."""
    root = model.nodes[0]
    tests = _TESTS_PER_FEATURE * max(len(model.features), 1)
    search_scale = _search_rows(model) / sum(map(sum, root.counts))
    (unbought, full_price), (_, discounted) = (
        [round(n * search_scale / 2) for n in arm] for arm in root.counts
    )
    assert model.reports.scenarios
    half = Side(unbought, model.reports.scenarios.reference_share, full_price, discounted)
    return float(ndtri(model.options["p_max"] / tests / 2) ** 2), (half, half)
