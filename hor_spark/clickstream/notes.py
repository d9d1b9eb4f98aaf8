"""What a reader of the results must know about how the visits were made."""

from collections.abc import Iterator

from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.errors import listing
from hor_spark.model.funnel import Funnel, Receipts
from hor_spark.options import SessionOptions

_NOT_IN_CURRENCY = ("other_currency", "no_currency")  # the drop reasons of `currencies.py`


def notes(mapping: LogMapping, options: SessionOptions, funnel: Funnel) -> tuple[str, ...]:
    """Return all notes: poor joins first, then the mapping's own, then those from the funnel."""
    return (
        *map(str, funnel.poor_joins or ()),
        *mapping.notes,
        *_on_rules(mapping, options, funnel),
        *(_on_receipts(funnel.receipts, funnel) if funnel.receipts else _on_logs(options, funnel)),
        *_on_unreadable_times(funnel),
        *_on_keyed_tables(funnel),
        *_on_risks(options),
    )


def _on_rules(mapping: LogMapping, options: SessionOptions, funnel: Funnel) -> Iterator[str]:
    """Yield notes on what the rules left out or inferred."""
    if unlisted := funnel.visits.removed.get("unlisted_user"):
        yield (
            "Results describe the users in the user table only; "
            f"{unlisted:,} visits of others were left out."
        )
    if mapping.currency and funnel.views:
        others, unstated = (funnel.views.removed.get(reason, 0) for reason in _NOT_IN_CURRENCY)
        yield (
            f"Results describe the views in {mapping.currency} only. Left out are {others:,} in "
            f"other currencies, and {unstated:,} that state none."
        )
    if not mapping.orders.has_regular_price and not mapping.knows_discounts:
        yield (
            f"The source has one price column, so each product's {options.regular_price} price is "
            f"taken as its regular one. That flags {funnel.discounted_lines:,} of "
            f"{funnel.paid_lines:,} paid lines as discounted "
            f"({funnel.discounted_lines / max(funnel.paid_lines, 1):.0%})."
        )
    if unmatched := funnel.lines.removed.get("unmatched_refund"):
        yield f"{unmatched:,} refunded lines match no purchase in the logs, and take nothing back."
    if still_open := funnel.visits.removed.get("still_open"):
        yield (
            f"{still_open:,} visits from the last {options.order_hours:g} hours of the logs were "
            "left out, as they may still lead to an order."
        )


def _on_logs(options: SessionOptions, funnel: Funnel) -> Iterator[str]:
    """Yield notes on missing days and shared ids."""
    date = funnel.period.date if funnel.period else None
    for table in funnel.missing_on_date or ():
        yield (
            f"There are no {table} on {date}. If their files are late, the visits before look "
            "unbought."
        )
    for table, dates in (funnel.thin_days or {}).items():
        result = "If files are missing, the purchase rates are wrong."
        if not options.preset:
            result = "Files seem to be missing, so the visits of those days are left out."
        yield f"The {table} of {listing(dates, 5)} are far too few for the other log. {result}"
    if shared := funnel.visits.removed.get("shared_id"):
        yield (
            f"Left out {shared:,} visits of an id such as 'guest', whose share of the views is too "
            "large for one shopper. To keep them, map user to a cookie or a session there."
        )


def _on_receipts(receipts: Receipts, funnel: Funnel) -> Iterator[str]:
    """Yield notes on the lines that were left out, or not taken at their word."""
    removed = funnel.lines.removed
    if funnel.missing_on_date and funnel.period:
        yield f"There are no lines on {funnel.period.date}."
    if anonymous := removed["incomplete"] + removed.get("shared_id", 0):
        yield (
            f"Left out {anonymous:,} lines that lack a customer of their own, a product or a time. "
            "Results describe the customers whom the store can recognize."
        )
    if foreign := removed.get("other_currency"):
        yield f"Left out {foreign:,} lines in other currencies."
    if receipts.is_before_discount:
        yield (
            "Lines with a discount show the same price as those without. So that price is taken "
            "as the regular one, and the discount comes off it."
        )
    if receipts.volume_tiers:
        yield (
            f"{receipts.volume_tiers:,} lines have a lower price that only large purchases get. "
            "That is a volume tier and no promotion, so they count as at their regular price."
        )


def _on_unreadable_times(funnel: Funnel) -> Iterator[str]:
    lost = {"lines": funnel.lines.removed["incomplete"]}
    lost |= {"views": funnel.views.removed["no_time"]} if funnel.views else {}
    for table, example in funnel.unreadable_times.items():
        rows = lost[table]
        yield f"{rows:,} {table} were left out as incomplete, with times such as {example!r}."


def _on_keyed_tables(funnel: Funnel) -> Iterator[str]:
    """Yield notes on unmatched audited views, and on keys with conflicting values."""
    if (audited := funnel.audited) and (lost := audited.keys - (audited.matched or 0)):
        yield (
            f"{lost:,} of {audited.keys:,} audited views are blank or match no unbought visit. "
            "The audit holds only if that has nothing to do with their discounts."
        )
    for name, table in {"users": funnel.users, "items": funnel.items, "audited": audited}.items():
        if table and table.conflicting_keys:
            yield (
                f"The {name} table repeats {table.conflicting_keys:,} of its keys with different "
                "values. Those values count as unknown."
            )


def _on_risks(options: SessionOptions) -> Iterator[str]:
    """Yield notes on options that can bias the result."""
    if options.visit_time == "last":
        yield (
            "Visits are dated by their last view, which may come after the order and so depend on "
            "it."
        )
    if options.price_rule == "nearest":
        yield (
            "Prices come from the nearest order line. That looks into the future, and works "
            "differently for bought and unbought visits."
        )
    if options.drop_never_bought or options.max_price_changes is not None:
        yield (
            "Products are left out by their orders. That selects on the outcome, and can shrink "
            "the odds ratio of rarely bought products."
        )
