"""Plan audits: how many unbought rows to look up, to settle splits that unknown discounts blur."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.special import gammaincinv, ndtri

from hor_spark.errors import InputError
from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import FittedModel, Side

_Z_POWER = 0.8416212335729143  # the normal quantile for 80% power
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


def audit_size(
    ratio: float,
    critical_q: float,
    groups: Sequence[tuple[float, float]],
    purchases: Sequence[float],
    min_cell: float,
) -> int | None:
    """Return how many unbought rows to audit, to detect odds ratios a factor `ratio` apart.

    The test has the threshold `critical_q` and 80% power. Returns None if no audit is large enough.

    Each of the two `groups` is (w, s): its share w of all unbought rows, and the share s of its
    unbought rows that were discounted. An audit of n rows adds Σ 1/(n·w·s(1 − s)) to the variance Σ
    1/count of the cells in `purchases`.
    """
    if min(purchases) < max(min_cell, 1) or not all(w > 0 and 0 < s < 1 for w, s in groups):
        return None
    allowed = (math.log(ratio) / (math.sqrt(critical_q) + _Z_POWER)) ** 2
    room = allowed - sum(1 / n for n in purchases)
    if room <= 0:
        return None
    # The smallest audited cell must also be nearly sure to reach `min_cell`.
    filling = gammaincinv(max(min_cell, 1), 0.98) / min(w * min(s, 1 - s) for w, s in groups)
    return math.ceil(max(sum(1 / (w * s * (1 - s)) for w, s in groups) / room, filling))
