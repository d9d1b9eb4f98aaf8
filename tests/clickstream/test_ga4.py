import json

import pandas as pd
import pytest
from pyarrow import parquet

from hor_spark import InputError, sessionize
from tests.clickstream import ga4, logs


def as_bigquery_writes_json(value):
    """It leaves out nulls, and writes whole numbers as text."""
    if isinstance(value, dict):
        return {k: as_bigquery_writes_json(v) for k, v in value.items() if v is not None}
    if isinstance(value, list):
        return list(map(as_bigquery_writes_json, value))
    return str(value) if isinstance(value, int) else value


def test_the_export_as_parquet_needs_no_spark(tmp_path):
    """On Spark, `test_other_sparks` reads the same from a catalog."""
    events = ga4.events()
    parquet.write_table(events[:1_000], tmp_path / "events_000.parquet")
    parquet.write_table(events[1_000:], tmp_path / "events_001.parquet")
    ga4.assert_visits(logs.visits_on("local", tmp_path, "ga4"))


SOCKS = {"item_id": "socks", "price": 2.0, "quantity": 3}
RELOADED = [ga4.event(3, "purchase", seconds, [SOCKS]) for seconds in (9, 20, 86_000)]
IN_POUNDS = [
    ga4.event(7_000, name, seconds, [SOCKS | {"price": 1.7}], "gbp")
    for name, seconds in (("view_item", 1), ("purchase", 2))
]


def test_a_purchase_that_fires_again_counts_once(tmp_path):
    sessionize(ga4.events(*RELOADED), "ga4", engine="local", output=tmp_path)
    ga4.assert_visits(pd.read_parquet(tmp_path))
    lines = json.loads((tmp_path / "_audit.json").read_text())["lines"]
    assert (lines["in"], lines["removed"]["duplicate"], lines["out"]) == (403, 3, 400)


def test_another_currency_is_no_discount(tmp_path):
    """One user's view states no currency, and another one's purchase."""
    stated = {8_000: (None, "EUR"), 8_001: ("EUR", None)}
    unstated = [
        ga4.event(user, name, seconds, [SOCKS], currency)
        for user, both in stated.items()
        for name, seconds, currency in zip(("view_item", "purchase"), (1, 2), both, strict=True)
    ]
    parquet.write_table(ga4.events(*IN_POUNDS, *unstated), source := tmp_path / "events.parquet")

    def visits(date=None, **keys):
        layout = {"layout": "ga4", **keys}
        sessionize(source, layout, engine="local", output=tmp_path / "out", date=date)
        return pd.read_parquet(tmp_path / "out")

    with pytest.raises(InputError, match=r'1,602 in EUR, 2 in GBP.*currency = "EUR"'):
        visits()
    with pytest.raises(InputError, match="in 'euro', only in 'EUR', 'GBP'"):
        visits(currency="euro")
    assert len(visits("2018-03-03")) == 1_200  # the pounds come later
    assert len(visits(currency="GBP")) == 1
    kept = visits(currency="eur")
    assert (len(kept), kept.bought.sum(), kept.discounted.sum()) == (1_201, 401, 67)
    funnel = json.loads((tmp_path / "out" / "_audit.json").read_text())
    views, lines = (
        {k: n for k, n in funnel[t]["removed"].items() if n} for t in ("views", "lines")
    )
    assert views == {"no_currency": 1, "other_currency": 1}
    assert lines == {"other_currency": 1, "no_view": 1}


def test_a_file_with_only_its_currencies_corrected_is_redone(tmp_path):
    """Two users swap currencies, so every count of the day stays as it was."""
    source, output = tmp_path / "events.parquet", tmp_path / "out"
    for currencies, kept in ((("EUR", "GBP"), "1007000"), (("GBP", "EUR"), "1007001")):
        views = [
            ga4.event(7_000 + place, "view_item", 1, [SOCKS], currency)
            for place, currency in enumerate(currencies)
        ]
        parquet.write_table(ga4.events(*views), source)
        sessionize(source, {"layout": "ga4", "currency": "EUR"}, engine="local", output=output)
        users = pd.read_parquet(output).user_id
        assert list(users[users.str.startswith("1007")]) == [f"{kept}.1519862400"]


def test_the_export_as_json(engine, tmp_path):
    """No brand was ever sent, and the first file has no purchase."""
    events = ga4.events(*RELOADED, *IN_POUNDS).to_pylist()
    lines = [json.dumps(as_bigquery_writes_json(row)) for row in events]
    (tmp_path / "events_000.json").write_text("\n".join(lines[:4]))
    (tmp_path / "events_001.json").write_text("\n".join(lines[4:]))
    visits = logs.visits_on(engine, tmp_path, {"layout": "ga4", "currency": "EUR"})
    ga4.assert_visits(visits)
    assert "brand" not in visits


def test_an_export_without_items_is_named(engine):
    with pytest.raises(InputError, match=r"\[views\] has no column 'items'"):
        logs.visits_on(engine, ga4.events().drop_columns("items"), "ga4")


def line(price=10.0, **more):
    return {"item_id": "tea", "price": price, "quantity": 1} | more


def shop(*baskets):
    """Each user views the first list's items and buys the second's."""
    return [
        ga4.event(user, name, seconds, items)
        for user, basket in enumerate(baskets)
        for name, seconds, items in zip(("view_item", "purchase"), (1, 5), basket, strict=True)
        if items
    ]


def visits_of(events, engine, tmp_path, layout="ga4"):
    lines = (json.dumps(as_bigquery_writes_json(event)) for event in events)
    (tmp_path / "events.json").write_text("\n".join(lines))
    sessionize(tmp_path / "events.json", layout, engine=engine, output=tmp_path / "visits")
    return pd.read_parquet(tmp_path / "visits").sort_values("user_id")


@pytest.mark.parametrize("views_name_them", [True, False])
def test_each_pack_size_has_its_own_regular_price(engine, tmp_path, views_name_them):
    large, small = line(10.0, item_variant="1 kg"), line(4.0, item_variant="250 g")
    viewed = [item if views_name_them else line(item["price"]) for item in (large, small)]
    baskets = [([viewed[0]], [large])] * 6 + [([viewed[1]], [small])] * 3
    baskets += [([viewed[1]], [small | {"price": 3.0}]), ([viewed[0]], [large | {"price": 4.0}])]
    visits = visits_of(shop(*baskets), engine, tmp_path)
    assert visits.discounted.tolist() == [0] * 9 + [1, 1]


def test_a_name_stands_for_an_id_and_a_line_has_one_unit(engine, tmp_path):
    tea = {"item_name": "Green tea", "price": 4.0}
    visits = visits_of(shop(([tea], [tea]), ([tea], [])), engine, tmp_path)
    outcomes = visits[["item_id", "bought", "quantity"]].fillna(0).values.tolist()
    assert outcomes == [["Green tea", 1, 1], ["Green tea", 0, 0]]


def test_refunds_take_purchases_back(engine, tmp_path):
    two, mug = line(quantity=2), line(item_id="mug", quantity=None)
    refunded = [None, [], [two], [line()], [{"item_id": "tea"}]]  # the empty one is the whole order
    events = shop(*[([two, mug], [two, mug])] * len(refunded))
    for user, items in list(enumerate(refunded))[1:]:
        refund = ga4.event(900, "refund", 86_400, items)  # as a server sends it
        events.append(refund | {"ecommerce": {"transaction_id": f"T{user}"}})
    visits = visits_of(events, engine, tmp_path).fillna({"quantity": 0})
    assert visits[visits.item_id == "tea"].quantity.tolist() == [2, 0, 0, 1, 0]
    assert visits[visits.item_id == "mug"].bought.tolist() == [1, 0, 1, 1, 1]
    removed = json.loads((tmp_path / "visits" / "_audit.json").read_text())["lines"]["removed"]
    assert (removed["refund"], removed["refunded"]) == (4, 4)


@pytest.mark.spark_as_drill
def test_vat_in_the_views_alone_is_named_by_its_factor(engine, tmp_path):
    prices = [(round(1.19 * (5 + n), 2), 5.0 + n) for n in range(12)] + [(5.95, 4.0)]
    pairs = [
        [[line(price, item_id=f"p{n % 12}")] for price in pair] for n, pair in enumerate(prices)
    ]
    with pytest.raises(InputError, match=r"1\.19 times .*VAT.*tax_factor = 1\.19"):
        visits_of(shop(*pairs), engine, tmp_path)
    layout = {"layout": "ga4", "views": {"tax_factor": 1.19}}
    assert visits_of(shop(*pairs), engine, tmp_path, layout).discounted.tolist() == [0] * 12 + [1]


def test_fields_that_are_always_null(engine, tmp_path):
    events = shop(([line(coupon=None)], [line(coupon=None)]), ([line(coupon=None)], []))
    (tmp_path / "events.json").write_text("\n".join(map(json.dumps, events)))
    assert logs.visits_on(engine, tmp_path / "events.json", "ga4").bought.tolist() == [1, 0]


def test_refunds_that_fire_twice_or_say_little(engine, tmp_path, caplog):
    two = line(quantity=2, item_name="Green tea")
    events = shop(*[([two], [two])] * 4)
    events += [ga4.event(0, "refund", at, [line()]) for at in (900, 960)]
    events += [ga4.event(1, "refund", 900, [{"item_name": "Green tea"}])]
    for refund, order in zip(events[-3:], ("T0", "T0", "T1"), strict=True):
        refund["ecommerce"] = {"transaction_id": order}
    events += [ga4.event(user, "refund", 900, [two]) for user in (2, 900)]  # without an order
    assert visits_of(events, engine, tmp_path).quantity.fillna(0).tolist() == [1, 0, 0, 2]
    assert "1 refunded lines match no purchase" in caplog.text


def priced_store(factors, coupons):
    """Each product's views show its price times a factor, and a line is sold for each coupon."""
    return shop(
        *(
            [[line(round(scale * (10.0 + n), 2), item_id=f"p{n}")] for scale in (factor, 1 - off)]
            for n, factor in enumerate(factors)
            for off in coupons
        )
    )


@pytest.mark.parametrize(
    ("factors", "named"), [([1.2] * 7 + [1] * 3, "1.2"), ([1.19] * 6 + [1.07] * 4, "1.19 or 1.07")]
)
def test_several_rates_of_vat_are_named(tmp_path, factors, named):
    with pytest.raises(InputError, match=f"show {named} times .* without the tax"):
        visits_of(priced_store(factors, [0, 0, 0, 0.1]), "local", tmp_path)


def test_coupons_on_every_line_are_no_vat(tmp_path):
    events = priced_store([1] * 10, [0.1, 0.2, 0.3])
    views = [
        ga4.event(500 + n, "view_item", 1, [line(10.0 + n, item_id=f"p{n}")]) for n in range(10)
    ]
    assert visits_of(events + views, "local", tmp_path).discounted.sum() == 30
