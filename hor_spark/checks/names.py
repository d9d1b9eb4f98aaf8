"""What a column's name suggests, where its values alone cannot tell two readings apart."""

import re

from hor_spark.model.people import snake_case

_ID = r"(_?(id|no|nr|num|number|code|key|name|index))?$"
PRODUCT = rf"(^|_)(product|item|sku|article|upc|ean|gtin|asin|plu){_ID}"
BRAND = rf"(^|_)brand{_ID}"
PLACE = rf"(^|_)(store|shop|branch|outlet|site|location|market|city|town|region|geo|dma){_ID}"
PERSON = rf"(^|_)(user|customer|household|member|shopper|client|patient){_ID}"
REVENUE = r"(^|_)(revenue|turnover|spend|dollars|euros|sales_(value|amount))$"
ARM_LABEL = r"cell|arm|group|variant|bucket|treat|test|offer|coupon|campaign|price|discount"
PERIOD = rf"^((event|order|sale|visit|test|iso|fiscal|year)_?)?(week|wk|day|date|month|period){_ID}"
INSTANT = r"date|time|stamp|epoch|(^|_)(at|ts)$"
LATEST = r"(^|_)(last|latest|recent|next|updated|modified)"  # it is overwritten as things happen


def is_named(name: str, *patterns: str) -> bool:
    """Return whether the name matches any of the patterns above."""
    return any(re.search(pattern, snake_case(name)) for pattern in patterns)
