"""The funnel: how many views, order lines and visits each sessionizing rule removed.

It is stored with the visit table, and copied into the model, its summary and the run's manifest.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

from hor_spark.model.privacy import pattern_of, shareable_word
from hor_spark.model.records import optional, stored_as

FUNNEL_KEY = "audit"  # the funnel's key in all of those; documented, so it cannot change
OPENING_WEEKS = 13  # of receipts, which only set habits. As many must follow for advice to treat.


@dataclass(frozen=True, kw_only=True)
class Flow:
    """How many rows of one table went into the rules, were removed by each, and came out."""

    rows_in: int = stored_as("in")
    removed: dict[str, int]  # by reason, in the order of the rules
    rows_out: int = stored_as("out")


@dataclass(frozen=True)
class KeyedTable:
    """A table of users, products or audited views, which should have one row for each key."""

    keys: int
    duplicate_rows: int
    conflicting_keys: int
    matched: int | None = optional()  # audited views that match an unbought visit


@dataclass(frozen=True, kw_only=True)
class PoorJoin:
    """A side table or an order log in which far too few rows match a product view."""

    table: str
    day: str | None = optional()
    rows: int  # order lines, or a side table's ids
    matched: int
    own: str  # an id from `table` that no view has, in words; the name is a stored key
    in_views: str | None  # an id from the views, if there are any
    of_receipts: bool | None = optional()  # the order lines stand in for the views

    def __str__(self) -> str:
        subject = "order lines" if self.table == "orders" else f"ids in [{self.table}]"
        log = "receipt" if self.of_receipts else "view"
        views_example = (
            f"and the {log}s have {self.in_views}" if self.in_views else "and there are no views"
        )
        of_day = f" of {self.day}" if self.day else ""
        return (
            f"Only {self.matched:,} of the {self.rows:,} {subject}{of_day} match a {log}. "
            f"One that does not is {self.own}, {views_example}. "
            "Check that both write their ids alike"
            + (", and their times." if self.table == "orders" else ".")
        )

    def shareable(self) -> "PoorJoin":
        """Return a copy with each id masked by its pattern. A wrong mapping can expose any id."""

        def masked(example: str) -> str:
            pair = re.fullmatch("user '(.*)' with product '(.*)'", example, re.DOTALL)
            ids = map(pattern_of, pair.groups() if pair else [example])
            return ("user '{}' with product '{}'" if pair else "{}").format(*ids)

        return replace(self, own=masked(self.own), in_views=self.in_views and masked(self.in_views))


@dataclass(frozen=True)
class Dates:
    """The first and the last day of a run, as ISO dates. None is an open end."""

    since: str | None
    date: str | None


@dataclass(frozen=True, kw_only=True)
class Receipts:
    """How receipts without views became visits, and the weekly purchases beside those."""

    first_week: str  # the ISO date on which it starts
    weeks: int  # whole ones, the opening included
    opening_weeks: int
    share_in_visits: float  # of the lines after the opening
    volume_tiers: int  # lines whose lower price is for their size
    category: str | None  # the feature whose products substitute for each other
    share_without_category: float  # of the purchases
    user_features: tuple[str, ...]
    item_features: tuple[str, ...]
    weekly_rows: int
    sales: float | None = optional()  # what the whole weeks after the opening paid
    is_before_discount: bool = False  # the amount that is mapped as paid proved to be so
    share_from_anonymous: float = 0.0  # of a promotion's extra purchases, where that is clear


@dataclass(frozen=True, kw_only=True)
class Funnel:
    """What sessionizing kept and removed, and the gaps that it found in the logs."""

    users: KeyedTable | None = optional()
    items: KeyedTable | None = optional()
    audited: KeyedTable | None = optional()
    lines: Flow
    paid_lines: int
    discounted_lines: int
    visits: Flow
    sessions: int
    bought: int
    bought_discounted: int  # by the price paid, even if views or promotions state the discounts
    views: Flow | None = optional()
    receipts: Receipts | None = optional()  # in place of views
    unreadable_times: dict[str, str]  # an example from each log that has any
    period: Dates | None = optional()
    days: int | None = optional()  # of the period, on which the logs have views
    thin_days: dict[str, list[str]] | None = optional()  # by log
    missing_on_date: list[str] | None = optional()  # the logs without rows on the period's date
    poor_joins: list[PoorJoin] | None = optional()
    # The lines that follow a view, and all that should: at full price, and then discounted.
    matched_lines: tuple[tuple[int, int], tuple[int, int]] | None = optional()
    notes: tuple[str, ...]
    options: dict[str, Any]  # of sessionizing

    def shareable(self) -> "Funnel":
        """Return a copy in which examples that could be people's ids are masked, notes included."""
        joins = {str(join): join.shareable() for join in self.poor_joins or ()}
        times = {log: shareable_word(text) for log, text in self.unreadable_times.items()}

        def masked(note: str) -> str:
            for log, text in self.unreadable_times.items():
                note = note.replace(f"times such as {text!r}", f"times such as {times[log]!r}")
            return str(joins.get(note, note))

        notes, poor_joins = tuple(map(masked, self.notes)), list(joins.values()) or None
        return replace(self, poor_joins=poor_joins, unreadable_times=times, notes=notes)
