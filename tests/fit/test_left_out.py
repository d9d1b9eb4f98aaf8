"""Rows without a usable product, price or time give the model of the table without them."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hor_spark import InputError, RobustHORTree
from scripts.studies import stores
from tests.estimation.tables import fitted, sales
from tests.samples import found

SALES = sales(rows=3_000, units=True)
IS_SPOILED = SALES.index % 25 == 0


def elasticity(data, **options):
    return fitted(data, "price", effect="elasticity", within=["product", "week"], **options)


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("product", None, "no product"),
        ("product", " N/A", "no product"),
        ("week", np.nan, "no week"),
        ("price", 0, "a price of 0 or less"),
        ("price", -3, "a price of 0 or less"),
    ],
)
def test_rows_are_left_out_and_counted(column, value, reason):
    spoiled = SALES.assign(**{column: SALES[column].mask(IS_SPOILED, value)})
    model, clean = elasticity(spoiled), SALES[~IS_SPOILED]
    assert found(model) == found(elasticity(clean))
    assert model.summary()["left_out"] == {reason: 120}
    assert model.evaluate(spoiled)["segments"] == model.evaluate(clean)["segments"]


def test_both_engines_leave_out_the_same_rows(engine):
    kind = SALES.index % 25
    product = SALES["product"].mask(kind == 0, None).mask(kind == 1, " N/A")
    spoiled = SALES.assign(product=product, price=SALES.price.mask(kind == 2, 0))
    options = {"effect": "elasticity", "within": "product", "max_depth": 0}
    model = fitted(spoiled, "price", engine=engine, **options)
    assert found(model) == found(fitted(SALES[kind > 2], "price", **options))
    assert model.summary()["left_out"] == {"a price of 0 or less": 120, "no product": 240}


def test_weeks_without_sales_may_all_lack_a_price():
    scanner = SALES.assign(price=SALES.price.where(SALES.y > 2, 0), y=SALES.y.where(SALES.y > 2, 0))
    assert elasticity(scanner).summary()["left_out"] == {
        "a price of 0 or less": (SALES.y <= 2).sum()
    }


def test_a_depth_is_not_taken_for_a_price_with_gaps():
    with pytest.raises(InputError, match=r"'off' holds 0 or less on .* use a slope"):
        fitted(SALES, "off", effect="elasticity")


@pytest.mark.parametrize("role", ["price", "paid_price", "unit_cost", "quantity", "contact_cost"])
def test_an_amount_beyond_all_reason_is_named(engine, role):
    amounts = {"price": 10, "paid_price": 9, role: "wild"}
    frame = SALES.assign(y=SALES.y > 3, wild=np.where(IS_SPOILED, 1e300, 1.0))
    with pytest.raises(InputError, match=r"'wild' holds .*1e\+300"):
        fitted(frame, "mailed", engine=engine, **amounts)
    with pytest.raises(InputError, match=r"1e\+300"):
        fitted(frame, "mailed", engine=engine, **amounts | {role: 1e300})


def test_placeholder_times_are_left_out(engine):
    variant = stores.Variant(visits=20_000, products=40, users=900, ratio=1.8)
    table = stores.draw(variant, np.random.default_rng(0)).table
    is_spoiled = np.arange(len(table)) % 100 == 0
    placeholders = [datetime.datetime(*day) for day in ((9999, 12, 31), (1, 1, 1), (1900, 1, 1))]
    moment = pa.array([*placeholders, None], "timestamp[us]").take(np.arange(len(table)) // 100 % 4)
    times = pa.compute.if_else(is_spoiled, moment, table["time"].cast(pa.timestamp("us")))
    spoiled = table.set_column(table.column_names.index("time"), "time", times)
    tree = RobustHORTree(**stores.ROLES | stores.WITNESS, max_depth=0)
    expected = tree.fit(table.filter(~is_spoiled)).summary()["overall"]
    model = tree.set_params(engine=engine).fit(spoiled)
    assert model.summary()["left_out"] == {"no time": 200}
    assert pd.DataFrame(model.summary()["overall"]).estimate[0] == pytest.approx(
        expected[0]["estimate"]
    )
    assert engine == "spark" or model.model_id in model.to_html()
