"""Events in the shape of GA4's export to BigQuery, whose items have no discount."""

import pyarrow as pa

USERS, START = 600, 1_519_862_400_000_000
_TEXTS = ("item_id", "item_name", "item_brand", "item_variant", "item_category", "coupon")
_ITEM = [(name, pa.string()) for name in _TEXTS]
_ITEM += [("price", pa.float64()), ("quantity", pa.int64()), ("item_revenue", pa.float64())]
_VALUE = pa.struct([("string_value", pa.string()), ("int_value", pa.int64())])
SCHEMA = pa.schema(
    {
        "event_date": pa.string(),
        "event_timestamp": pa.int64(),
        "event_name": pa.string(),
        "event_params": pa.list_(pa.struct([("key", pa.string()), ("value", _VALUE)])),
        "user_id": pa.string(),
        "user_pseudo_id": pa.string(),
        "device": pa.struct([("category", pa.string())]),
        "geo": pa.struct([("country", pa.string())]),
        "traffic_source": pa.struct([("medium", pa.string())]),
        "platform": pa.string(),
        "ecommerce": pa.struct([("transaction_id", pa.string())]),
        "items": pa.list_(pa.struct(_ITEM)),
    }
)


def event(user, name, seconds, items, currency="EUR"):
    stated = {"ga_session_id": {"int_value": user}, "currency": {"string_value": currency}}
    return {
        "event_date": "20180301",
        "event_timestamp": START + 1_000_000 * (60 * user + seconds),
        "event_name": name,
        "event_params": [{"key": key, "value": value} for key, value in stated.items()],
        "user_pseudo_id": f"{1_000_000 + user}.1519862400",
        "device": {"category": "mobile" if user % 2 else "desktop"},
        "geo": {"country": "France" if user % 5 else "(not set)"},
        "traffic_source": {"medium": "organic"},
        "platform": "WEB",
        "ecommerce": {"transaction_id": f"T{user}"} if name == "purchase" else None,
        "items": items,
    }


def events(*more):
    """All view shoes and socks. Every third user buys both, and every ninth gets shoes for less."""
    rows = []
    for user in range(USERS):
        shoes = {"item_id": f"shoe-{user % 50}", "item_category": "shoes", "price": 10.0}
        socks = {"item_id": "socks", "item_category": "(not set)", "price": 2.0}
        rows += [event(user, "page_view", 0, []), event(user, "view_item", 1, [shoes])]
        rows += [event(user, "view_item", 2, [socks]), event(user, "add_to_cart", 3, [socks])]
        if user % 3 == 0:
            paid = shoes | {"price": 10.0 if user % 9 else 8.0, "quantity": 1}
            rows.append(event(user, "purchase", 5, [paid, socks | {"quantity": 3}]))
    return pa.Table.from_pylist([*rows, *more], SCHEMA)


def assert_visits(visits):
    assert (len(visits), visits.bought.sum(), visits.discounted.sum()) == (1_200, 400, 67)
    assert (visits.quantity.sum(), visits.user_id.nunique()) == (800, USERS)
    assert (visits.category.count(), visits.country.count()) == (600, 960)
    assert set(visits.device_category) == {"mobile", "desktop"}
    assert visits.viewed_at.dt.date.nunique() <= 2 and "1000007.1519862400" in set(visits.user_id)
