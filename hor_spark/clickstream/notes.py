"""What a reader of the results must know about how the visits were made."""

from typing import Any

from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.errors import listing
from hor_spark.options import SessionOptions


def notes(mapping: LogMapping, options: SessionOptions, audit: dict[str, Any]) -> list[str]:
    said = list(mapping.notes)
    if mapping.users and mapping.users.listed_only:
        said.append(
            "Results describe the users in the user table only; "
            f"{audit['visits']['removed']['unlisted_user']:,} visits of others were left out."
        )
    if not mapping.orders.original_price and not mapping.knows_discounts:
        said.append(
            f"The source has one price column, so each product's {options.regular_price} price is "
            f"taken as its regular one. That flags {audit['discounted_lines']:,} of "
            f"{audit['paid_lines']:,} paid lines as discounted "
            f"({audit['discounted_lines'] / max(audit['paid_lines'], 1):.0%})."
        )
    if still_open := audit["visits"]["removed"]["still_open"]:
        said.append(
            f"{still_open:,} visits from the last {options.order_hours:g} hours of the logs were "
            "left out, as they may still lead to an order."
        )
    for table in audit.get("missing_on_date", ()):
        said.append(
            f"There are no {table} on {audit['period']['date']}. If their files are late, the "
            "visits before look unbought."
        )
    for table, dates in audit["thin_days"].items():
        said.append(
            f"The {table} of {listing(dates, 5)} are far too few for the other log. If files are "
            "missing, the purchase rates are wrong."
        )
    for table, example in audit["unreadable_times"].items():
        rows = audit[table]["removed"]["no_time" if table == "views" else "incomplete"]
        said.append(
            f"{rows:,} {table} were left out as incomplete, with times such as {example!r}."
        )
    if 2 * (unseen := audit["lines"]["removed"]["no_view"]) > audit["lines"]["in"]:
        said.append(
            f"{unseen:,} of {audit['lines']['in']:,} order lines follow no view of their product "
            f"within {options.order_hours:g} hours, and were left out. If that is a surprise, "
            "check that views and orders agree in ids, time of day and time zone."
        )
    if (audited := audit.get("audited")) and (lost := audited["keys"] - audited["matched"]):
        said.append(
            f"{lost:,} of {audited['keys']:,} audited views are blank or match no unbought visit. "
            "The audit holds only if that has nothing to do with their discounts."
        )
    for table in ("users", "items", "audited"):
        if conflicts := audit.get(table, {}).get("conflicting_keys"):
            said.append(
                f"The {table} table repeats {conflicts:,} of its keys with different values. "
                "Those values count as unknown."
            )
    return said + _risks(options)


def _risks(options: SessionOptions) -> list[str]:
    risks = {
        "Visits are dated by their last view, which may come after the order and so depend on "
        "it.": options.visit_time == "last",
        "Prices come from the nearest order line. That looks into the future, and works "
        "differently for bought and unbought visits.": options.price_rule == "nearest",
        "Products are left out by their orders. That selects on the outcome, and can shrink the "
        "odds ratio of rarely bought products.": options.drop_never_bought
        or options.max_price_changes is not None,
    }
    return [risk for risk, applies in risks.items() if applies]
