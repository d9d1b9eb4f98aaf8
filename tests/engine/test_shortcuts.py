"""The passes that skip work give the model of the passes that skip none."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from hor_spark import HORForest, HORTree
from hor_spark.engine import distinct, histograms, keyed_sums, products
from hor_spark.estimation.money import siblings


@pytest.fixture(scope="module")
def visits():
    rng, rows = np.random.default_rng(0), 70_000
    item, week, member = (rng.integers(0, size, rows) for size in (12, 6, 2))
    depth = rng.choice([0, 0.1, 0.3], (12, 6))[item, week] * (rng.random(rows) < 0.8)
    advert, hours = rng.integers(0, 2, (12, 6))[item, week], rng.integers(1, 3, rows)
    rate = 0.05 * hours * (1 + item / 12) * 1.3**advert * (1 - depth) ** (-1 - 2.0 * member)
    price = 2.0 + item
    return pa.table(
        {
            "item": item,
            "week": week,
            "member": member,
            "advert": advert,
            "hours": hours,
            "weight": rng.choice([0.5, 2.0], rows),
            "price": price,
            "paid": price * (1 - depth),
            "on_sale": (depth > 0).astype(int),
            "units": rng.poisson(rate),
        }
    )


def counted_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or original(*given))
    return calls


@pytest.mark.parametrize(
    ("engine", "options"),
    [
        ("local", {"confounders": "advert", "exposure": "hours"}),
        ("local", {"weight": "weight"}),
        ("local", {"holdout": 0.5}),
        ("local", {"effect": "risk-ratio", "treatment": "on_sale"}),
        ("spark", {"max_depth": 0}),
    ],
    indirect=["engine"],
)
def test_collapsing_like_rows_changes_nothing(visits, engine, options, monkeypatch):
    stated = {"effect": "elasticity", "treatment": "paid", "outcome": "units", "market": ""}
    stated |= {"features": ["member"], "within": "item,week"} | options
    expected = HORTree(**stated, engine="local").fit(visits).summary()
    monkeypatch.setattr(distinct, "FEWEST_ROWS", 0)
    shuffles = counted_calls(monkeypatch, distinct, "ranges_for")
    found = HORTree(**stated, engine=engine).fit(visits).summary()
    assert shuffles
    assert (found["overall"], found["segments"]) == (expected["overall"], expected["segments"])


def test_leaving_out_products_that_are_zero_changes_nothing(visits, monkeypatch):
    tree = HORTree(
        treatment="on_sale",
        outcome="units",
        effect="risk-ratio",
        features=["member"],
        within="item,week",
        price="price",
        paid_price="paid",
        margin=0.5,
        market="",
    )
    parts = counted_calls(monkeypatch, histograms.HistogramJob, "_add_in_parts")
    found = tree.fit(visits).summary()
    assert parts
    monkeypatch.setattr(products.Products, "has_parts", False)
    expected = tree.fit(visits).summary()
    assert (found["overall"], found["segments"]) == (expected["overall"], expected["segments"])


ON_SALE = {"treatment": "on_sale", "outcome": "units", "features": ["member", "hours", "advert"]}


@pytest.mark.parametrize(
    "estimator",
    [
        HORTree(**ON_SALE, effect="difference", weight="weight", adjust=False, p_max=0.5),
        HORForest(**ON_SALE, effect="difference", trees=8, max_depth=3),
    ],
)
def test_subtracting_siblings_changes_nothing(visits, estimator, monkeypatch):
    subtractions = counted_calls(monkeypatch, histograms.Subtracting, "_children")
    found = estimator.fit(visits).model_id
    assert subtractions
    monkeypatch.setattr(histograms.RowCounter, "can_subtract", False)
    assert found == estimator.fit(visits).model_id


def test_broadcasting_markets_changes_nothing(visits, engine, monkeypatch):
    stated = {"effect": "elasticity", "treatment": "paid", "outcome": "units", "max_depth": 0}
    stated |= {"features": ["member"], "within": "item,week", "market": "week"}
    expected = HORTree(**stated, engine="local").fit(visits).summary()
    monkeypatch.setattr(distinct, "FEWEST_ROWS", 0)
    broadcasts = counted_calls(monkeypatch, siblings, "sums_by_key")
    found = HORTree(**stated, engine=engine).fit(visits).summary()
    assert broadcasts
    assert found["overall"] == expected["overall"]


@pytest.mark.parametrize("keys_in_all", [5, 3_000, 10**9])
def test_an_outbox_hands_on_every_record_in_its_range(keys_in_all, monkeypatch):
    """The three sizes are merged block by block, batch by batch, and not at all."""
    monkeypatch.setattr(keyed_sums, "HELD_RECORDS", 2_500)
    rng, outbox = np.random.default_rng(0), keyed_sums.Outbox(expected=7_000)
    keys = rng.integers(0, keys_in_all, (7, 1_000), np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    values = rng.integers(1, 9, (7, 1_000, 1))
    parcels = [parcel for block in zip(keys, values, strict=True) for parcel in outbox.add(block)]
    expected, found, ranges = Counter(), Counter(), {}
    for key, value in zip(keys.flat, values.flat, strict=True):
        expected[key] += value
    for number, records in [*parcels, *outbox.flush()]:
        for key, (value,) in zip(*records, strict=True):
            found[key] += value
            assert ranges.setdefault(key, number) == number
    assert found == expected
