"""Columns without a role are told apart: dates and units from what only looks like them."""

from dataclasses import replace

import pandas as pd
import pytest

from scripts.studies import pitfalls
from scripts.studies.defaults import fitted
from tests.samples import drawn


def overall(pitfall, table=None, **options):
    """Return the overall effect, and the codes of the checks that changed something."""
    pitfall = pitfall if table is None else replace(pitfall, table=table)
    summary = fitted(pitfall, max_depth=0, **options).summary()
    return summary["overall"][0], [c["code"] for c in summary["checks"] if c["outcome"] != "noted"]


def ends(effect):
    return [effect[key] for key in ("estimate", "ci_low", "ci_high")]


DATES = {
    "20260301": lambda date: date.dt.strftime("%Y%m%d").astype(int),
    "the same as text": lambda date: date.dt.strftime("%Y%m%d"),
    "seconds": lambda date: (date - pd.Timestamp(0)) // pd.Timedelta("1s"),
    "milliseconds": lambda date: (date - pd.Timestamp(0)) // pd.Timedelta("1ms"),
    "numbered": lambda date: date.dt.dayofyear,
}


@pytest.mark.parametrize("form", DATES)
def test_a_ramp_shows_in_any_form_of_its_date(form):
    ramp = drawn(pitfalls.ramp)
    effect, codes = overall(ramp, ramp.table.assign(date=DATES[form](ramp.table.date)))
    assert codes == ["treatment_follows_date"]
    assert ends(effect) == pytest.approx(ends(overall(ramp, strata="date")[0]))
    assert ends(effect["plain"]) == pytest.approx(ends(overall(ramp, strata="")[0]))


def test_a_ramp_shows_in_a_date_with_gaps_and_in_a_cluster():
    ramp = drawn(pitfalls.ramp)
    gaps = ramp.table.assign(date=ramp.table.date.mask(ramp.table.index % 15 == 0))
    for effect, codes in (overall(ramp, gaps), overall(ramp, cluster="date")):
        assert codes == ["treatment_follows_date"]
        assert effect["ci_low"] < ramp.effect < effect["ci_high"] < effect["plain"]["ci_low"]


@pytest.mark.parametrize("draw", [pitfalls.columns_set_afterwards, pitfalls.price_test])
def test_columns_that_a_test_changed_change_nothing(draw):
    pitfall = drawn(draw)
    assert overall(pitfall) == (overall(pitfall, pitfall.table[["x", "z", "t", "y"]])[0], [])


@pytest.mark.parametrize(
    ("name", "more", "options"),
    [
        ("product", {}, {"cluster": "product"}),
        ("name", {"brand": lambda rows: rows["name"] // 10}, {}),
        ("name", {"product_group": lambda rows: rows["name"] // 10}, {}),
        ("name", {"region": lambda rows: rows.index % 3}, {"within": "region"}),
    ],
)
def test_the_products_are_found_beside_other_groups(name, more, options):
    shelves = drawn(pitfalls.pooled_products)
    table = shelves.table.rename(columns={"product": name}).assign(**more)
    effect, codes = overall(shelves, table, market="", **options)
    assert codes == ["pooled_products"]
    assert effect["estimate"] == pytest.approx(-2, abs=0.15)
    assert effect["plain"]["estimate"] > 0


def test_products_that_cannot_be_compared_get_no_action():
    shelves = drawn(pitfalls.pooled_products)
    table = shelves.table.assign(a=shelves.table.index % 3, b=shelves.table.index % 7)
    assert overall(shelves, table, within="a,b,a^b")[1] == ["pooled_products"]
    assert overall(drawn(pitfalls.unnamed_products))[1] == ["dearer_sells_more"]
    assert overall(drawn(pitfalls.unnamed_products), within="")[1] == []


@pytest.mark.parametrize(
    ("draw", "column"),
    [(pitfalls.six_stores, "store_id"), (pitfalls.customers_with_strays, "customer_id")],
)
def test_few_stores_and_nearly_whole_customers_are_clusters(draw, column):
    effect, codes = overall(drawn(draw))
    assert codes == ["repeated_units"]
    assert ends(effect) == pytest.approx(ends(overall(drawn(draw), cluster=column)[0]))


def test_a_large_account_in_one_arm_stays_one_cluster():
    pitfall = drawn(pitfalls.sound_clustered_trial)
    table = pitfall.table.copy()
    table.loc[(table.t == 1) & (table.customer_id < 300), "customer_id"] = -1
    assert overall(pitfall, table)[1] == []
    table.loc[table.customer_id < 300, "customer_id"] = -1  # guests, who come in both arms
    assert overall(pitfall, table)[1] == ["shared_id", "blank_clusters"]


def test_an_unused_column_of_broken_text_does_no_harm():
    pitfall = drawn(pitfalls.sound_trial)
    broken = pd.Series(["a\udc80"] * len(pitfall.table), dtype=object)
    assert overall(pitfall, pitfall.table.assign(remark=broken)) == overall(pitfall)
