"""Returns of products by period, against sums written out by hand and chains with a known truth."""

from dataclasses import replace

import numpy as np
import pytest

from hor_spark import HORForest, HORTree
from hor_spark.results import from_json
from scripts.studies import periods
from tests.samples import drawn, report


def sales_of(chain):
    return drawn(lambda rng: periods.draw(replace(chain, stores=6), rng))


def by_hand(table):
    """The gross and the net return, from running means over nine weeks."""
    rows = table.to_pandas().sort_values("week")
    rows["discounted"] = 1.0 * (rows.price <= 0.95 * rows.regular)
    rows["sales"], rows["off"] = rows.units * rows.regular, rows.units * (rows.regular - rows.price)
    for name in ("sales", "off"):
        rows[f"all_{name}"] = rows.groupby(["store", "week"])[name].transform("sum")
    series = rows.groupby(["store", "product"])
    share = series.sales.transform("sum") / series.all_sales.transform("sum")

    def running_mean(own):
        weeks = rows.week[own.index].to_numpy()
        is_near = abs(weeks - weeks[:, None]) <= 4
        return is_near @ own / is_near.sum(axis=1)

    def centred(name):
        return rows[name] - series[name].transform(running_mean)

    w = share * centred("discounted")
    return [w @ centred(f"{of}sales") / (w @ centred(f"{of}off")) for of in ("", "all_")]


def test_the_returns_are_those_by_hand(engine):
    table = sales_of(periods.BOTH).table
    table = table.filter(np.arange(len(table)) % 17 > 0)  # not every product has every week
    options = periods.ROLES | {"market": "store^week", "within": "product", "max_depth": 0}
    summary = HORTree(**options, strata="", engine=engine).fit(table).summary()
    estimates = [summary["net"][name]["estimate"] for name in ("gross", "net")]
    assert estimates == pytest.approx(by_hand(table), rel=1e-9)
    assert summary["net"]["borrowed"] is None


def test_only_the_stores_that_buy_more_are_told_to_discount():
    sales = sales_of(periods.TWO_SEGMENTS)
    model = from_json(periods.fit(sales).to_json().encode(), "a copy")
    actions = [segment["decision"]["action"] for segment in model.summary()["segments"]]
    assert actions[0] != "treat" == actions[1]
    assert "upper bounds" in report(model)
    gross = periods.fit(sales, market="").summary()
    assert {segment["decision"]["action"] for segment in gross["segments"]} == {"treat"}


def test_the_default_market_is_the_other_within_column():
    sales = sales_of(periods.SWITCHING)
    default, stated = (periods.fit(sales, market=market).summary() for market in (None, "week"))
    assert default["net"] == stated["net"] and default["decision"]["action"] == "do not treat"


@pytest.mark.parametrize(
    ("margin", "decision"), [(0.8, ("cannot tell", "no_market")), (0.1, ("do not treat", None))]
)
def test_without_a_market_only_a_loss_stands(margin, decision):
    table = sales_of(periods.NEW_PURCHASES).table
    options = {"within": "product", "unit_cost": None, "margin": margin}
    found = HORTree(**periods.ROLES | options).fit(table.drop(["week"])).summary()["decision"]
    assert (found["action"], found["reason"]) == decision


def test_a_market_that_never_changes_shows_no_switching():
    summary = periods.fit(sales_of(periods.NEW_PURCHASES), market="category").summary()
    assert summary["decision"]["reason"] == "switching_unknown"


def test_peaks_that_all_categories_share_do_not_count_as_gain():
    chain = replace(periods.BOTH, peaks=0.6, categories=6)
    sales = sales_of(chain)
    net = periods.fit(sales, max_depth=0).summary()["net"]["net"]
    assert abs(net["estimate"] - sales.net) < 0.8 * (net["ci_high"] - net["ci_low"]) < 0.3


@pytest.mark.parametrize("trees", [None, 10])
def test_arms_within_products_gain_their_markdown_times_the_net_return(trees):
    table = sales_of(periods.SWITCHING).table.to_pandas()
    table["promoted"] = table.price < table.regular
    options = {"effect": None, "treatment": "promoted", "paid_price": "price", "trees": trees}
    estimator = HORForest if trees else HORTree
    model = estimator(**periods.ROLES | options, market="store^week").fit(table)
    decision, net = model.summary()["decision"], model.summary()["net"]["net"]["estimate"]
    assert decision["gain"]["estimate"] == pytest.approx(decision["cost"] * (0.8 * net - 1))
    assert set(model.transform(table, actions=True).hor_action) == {"do not treat"}
    assert model.policy(table)["total"]["rows"] == 0


@pytest.mark.parametrize(
    "roles",
    [
        {"within": "week", "features": "sku"},
        {"within": "flavour,week"},
        {"features": "sku", "within": None},
    ],
)
def test_products_under_other_names_and_roles_get_no_treat_for_switching(roles):
    table = sales_of(periods.SWITCHING).table.to_pandas().drop(columns="category")
    table = table.assign(promoted=table.price < table.regular, sku=table.pop("product").astype(str))
    options = {
        "effect": None if roles["within"] else "profit",
        "treatment": "promoted",
        "paid_price": "price",
    }
    tree = HORTree(**periods.ROLES | options | roles)
    assert "treat" not in set(
        tree.fit(table.assign(flavour=table.sku)).transform(table, actions=True).hor_action
    )
