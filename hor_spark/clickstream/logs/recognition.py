"""Recognizing a table of receipts, views, products or customers by its columns' names."""

import re
from collections.abc import Sequence

from hor_spark.model.people import snake_case

_ID = "(_?(id|no|nr|num|number|key|code))?"
_MONEY = "(_(amount|amt|value))?"
# Each key of a mapping, with the names that it goes by. An earlier pattern wins over a later one.
_NAMES = {
    "user": (
        rf"(user|customer|cust|household|hh|member|shopper|client|loyalty(_card)?|card){_ID}",
        rf"user_pseudo_id|visitor{_ID}",
    ),
    "item": (rf"(product|prod|item|sku|article|stock|upc|ean|gtin|plu|asin){_ID}",),
    "time": (
        r".*(timestamp|date_?time)|ts|(created|ordered|purchased|viewed|seen|sold)_at",
        r"((order|invoice|transaction|trans|purchase|sales?|receipt|shop)_?)?(date|dt)",
        r"((order|event|request|purchase|view|click)_?)?time",
    ),
    "order": (rf"(order|basket|invoice|transaction|receipt|ticket){_ID}",),
    "quantity": (r"((line_?item|order|item)_)?(quantity|qty|units)",),
    "total": (rf"(line_total|net_sales|sales|revenue|spend|line_amount){_MONEY}", r"total"),
    "final_price": (r"(final|paid|net|sale)_(unit_)?price|(unit_)?price_paid", r"unit_?price"),
    "original_price": (r"(original|regular|list|full)_(unit_)?price",),
    "discount": (r"retail_disc|(line|total)_discounts?|amount_off", rf"discounts?{_MONEY}"),
    "unit_cost": (r"unit_?cost|cost_price",),
    "store": (rf"(store|shop|branch|outlet){_ID}",),
    "category": (r"((product|item)_)?category(_(name|code|id))?|commodity(_desc)?|product_group",),
    "event": (r"event(_(type|name))?|action|behaviou?r(_type)?",),
    "price": (r"((item|product)_)?price|amount",),  # of a unit or of a line, paid or regular
}
# Words in a file's name, by which one of several tables of a kind is preferred.
FILE_NAMES = {
    "orders": "order|transaction|receipt|sale|purchase|invoice",
    "views": "view|click|visit|browse",
    "items": "product|item|sku|article|catalog",
    "users": "user|customer|household|member|demograph",
}


def candidates(columns: Sequence[str]) -> dict[str, list[str]]:
    """Return the columns that may hold each key of a mapping. Keys without any are left out."""
    found = {}
    for key, patterns in _NAMES.items():
        by_pattern = (
            [column for column in columns if re.fullmatch(pattern, snake_case(column))]
            for pattern in patterns
        )
        if matching := next(filter(None, by_pattern), None):
            found[key] = matching
    return found


def kind_of_table(name: str, columns: Sequence[str]) -> str | None:
    """Return the mapping's table that these columns suggest. "events" holds views and orders."""
    keys = candidates(columns).keys()
    is_dated = bool(keys & {"time", "order"})
    if is_dated and {"event", "item"} <= keys:
        return "events"
    if is_dated and re.search(FILE_NAMES["views"], name.lower()):
        return "views"
    has_amount = keys & {"total", "final_price", "quantity", "discount", "price"}
    if has_amount and (is_dated or {"user", "item"} <= keys):
        return "orders"
    if {"user", "item", "time"} <= keys:
        return "views"
    return {frozenset({"item"}): "items", frozenset({"user"}): "users"}.get(
        frozenset(keys & {"item", "user"})
    )
