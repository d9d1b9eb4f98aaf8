"""Gains net of switching, against sums written out row by row and stores with a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hor_spark import HORForest, HORTree, InputError, RobustHORTree
from hor_spark.results import from_json
from scripts.studies import switching
from tests.samples import drawn, report

PRICES = {"price": "price", "paid_price": "paid", "unit_cost": "cost"}


def ends(figure):
    return np.array([figure[key] for key in ("estimate", "ci_low", "ci_high")])


def trips(together=0.0, trips=6_000):
    """Each trip buys one of two brands, or with a discount on hand sometimes one more unit."""
    rng = np.random.default_rng(0)
    t = np.where(rng.random((trips, 1)) < together, *rng.integers(0, 2, (2, trips, 2)))
    t[:, 1] = np.where(rng.random(trips) < together, t[:, 0], t[:, 1])
    first = rng.random(trips) < 0.5 + 0.2 * (t[:, 0] - t[:, 1])
    y = np.c_[first, ~first] | (t * (rng.random((trips, 2)) < 0.2 * together) > 0)
    table = pd.DataFrame({"t": t.ravel(), "y": y.ravel().astype(int)})
    table["trip"], table["brand"] = np.divmod(np.arange(2 * trips), 2)
    table["price"] = rng.integers(8, 13, trips).repeat(2) * 1.0
    return table.assign(paid=table.price * (1 - 0.1 * table.t), cost=table.price * 0.4)


def fitted(table, estimator=HORTree, **options):
    options = {"max_depth": 0, "market": "trip"} | options
    return estimator(treatment="t", outcome="y", features="brand", **options).fit(table)


def gaps(table):
    """The treated rows' means less the others', of their own amounts and of their trip's."""
    own = table[["price", "cost"]].mul(table.y, axis=0)
    own["markdown"] = table.y * (table.price - table.paid)
    totals = own.groupby(table.trip).transform("sum")
    return (amounts.groupby(table.t).mean().diff().iloc[1] for amounts in (own, totals))


@pytest.mark.parametrize("together", [0, 0.6])
def test_the_returns_and_the_gain_are_ratios_of_differences(engine, together):
    table = trips(together)
    summary = fitted(table, engine=engine, **PRICES).summary()
    own, market = gaps(table)
    gross, net = own.price / own.markdown, market.price / market.markdown
    estimates = [summary["net"][name]["estimate"] for name in ("gross", "switched", "net")]
    assert estimates == pytest.approx([gross, gross - net, net])
    assert summary["net"]["borrowed"] is None and summary["segments"][0]["net"] == summary["net"]
    gain = ((market.price - market.cost) / market.markdown - 1) * own.markdown
    assert summary["decision"]["gain"]["estimate"] == pytest.approx(gain)
    assert summary["money"]["markdown"] == pytest.approx(
        (table.y * (table.price - table.paid)).sum()
    )


def audited(table, share, rng):
    return table.assign(t=table.t.where((table.y == 1) | (rng.random(len(table)) < share)))


@pytest.mark.parametrize("effect", ["odds-ratio", "profit"])
def test_an_audit_stands_for_the_siblings_of_all_unbought_rows(engine, effect):
    table = audited(trips(0.6), 0.2, np.random.default_rng(1))
    options = {"unbought": "audit", "effect": effect, "engine": engine, **PRICES}
    summary = fitted(table, RobustHORTree, **options).summary()
    own = table[["price", "cost"]].mul(table.y, axis=0)
    own["markdown"] = table.y * (table.price - table.paid)
    weight = np.where(table.y, 1, 1 / table.t[table.y == 0].notna().mean())
    weighted = own.groupby(table.trip).transform("sum").assign(rows=1).mul(weight, axis=0)
    sums = weighted.groupby(table.t).sum()
    market = sums.div(sums.rows, axis=0).diff().iloc[1]
    assert summary["net"]["net"]["estimate"] == pytest.approx(market.price / market.markdown)


def test_an_audits_net_return_is_as_unsure_as_it_says():
    """Audits of one table differ by a part of that error, and each holds the table's own return."""
    table, rng = trips(0.6), np.random.default_rng(2)
    truth = fitted(table, **PRICES).summary()["net"]["net"]
    audits = (audited(table, 0.05, rng) for _ in range(40))
    models = (fitted(own, RobustHORTree, unbought="audit", **PRICES) for own in audits)
    estimates, lows, highs = np.array([ends(m.summary()["net"]["net"]) for m in models]).T
    variance = np.mean((highs - lows) ** 2) - (truth["ci_high"] - truth["ci_low"]) ** 2
    assert estimates.std() == pytest.approx(variance**0.5 / 3.92, rel=0.35)
    assert np.mean((lows < truth["estimate"]) & (truth["estimate"] < highs)) >= 0.85


def test_trips_that_each_buy_one_brand_gain_nothing():
    table = trips()
    net, gross = (fitted(table, market=market).summary() for market in ("trip", ""))
    assert gross["decision"]["action"] == "treat" != net["decision"]["action"]
    assert ends(net["decision"]["gain"]) == pytest.approx(0, abs=1e-6)
    assert net["overall"] == gross["overall"]


@pytest.mark.parametrize("effect", ["odds-ratio", "profit"])
def test_decisions_scores_and_policies_agree(effect):
    table = trips(0.6)
    model = fitted(table, effect=effect, **PRICES | {"unit_cost": 1})
    model = from_json(model.to_json().encode(), "a copy")
    gain = ends(model.summary()["decision"]["gain"])
    own, market = gaps(table.assign(cost=1))
    assert gain[0] == pytest.approx(
        ((market.price - market.cost) / market.markdown - 1) * own.markdown
    )
    assert model.transform(table[:1], actions=True).hor_gain[0] == pytest.approx(gain[0])
    assert gain[0] < 0 and model.policy()["total"]["rows"] == 0
    assert fitted(table, effect=effect, market="", **PRICES).policy()["total"]["rows"] == len(table)


def test_a_profits_plain_figure_is_gross():
    table = trips()
    net, gross = (
        fitted(table, effect="profit", market=market, **PRICES).summary()["overall"][0]
        for market in ("trip", "")
    )
    assert net["plain"]["estimate"] == pytest.approx(gross["estimate"])
    assert net["control_rate"] == pytest.approx(gross["control_rate"])
    assert net["ci_high"] < 0 < gross["ci_low"]


def test_a_row_without_a_market_competes_with_none():
    table = trips()
    summary = fitted(table.assign(trip=table.trip.where(table.index == 0)), **PRICES).summary()
    assert ends(summary["net"]["switched"]) == pytest.approx(0, abs=1e-9)


def test_joined_columns_and_the_order_of_rows_change_nothing():
    table = trips().assign(day=lambda own: own.trip // 100, till=lambda own: own.trip % 100)
    joined = fitted(table[::-1], market="day^till", **PRICES)
    assert joined.summary()["net"] == fitted(table, **PRICES).summary()["net"]
    assert "within the same day and till" in report(joined)


def test_a_margin_is_a_cost_in_proportion_to_the_price():
    table = trips(0.6)
    by_cost, by_margin = (
        fitted(table, price="price", paid_price="paid", **cost)
        for cost in ({"unit_cost": "cost"}, {"margin": 0.6})
    )
    gain = ends(by_cost.summary()["decision"]["gain"])
    assert by_margin.summary()["decision"]["basis"] == "profit"
    assert ends(by_margin.summary()["decision"]["gain"]) == pytest.approx(gain)
    by_revenue = fitted(table, price="price", paid_price="paid").policy()["total"]["gain"]
    assert ends(by_cost.policy(margin=1)["total"]["gain"]) == pytest.approx(ends(by_revenue))
    with pytest.raises(InputError, match="margin stands in for unit_cost"):
        fitted(table, margin=0.3, **PRICES)


def test_an_elasticity_from_witnesses_is_net():
    shop = replace(switching.SWITCHING, choice=(12, 12))
    log = drawn(lambda rng: switching.draw(shop, rng))
    options = {"effect": "elasticity", "max_depth": 0, "unit_cost": None}
    net, gross = (
        switching.fit(shop, log, market=market, **options).summary() for market in ("session", "")
    )
    estimate, low, high = ends(net["net"]["net"])
    assert abs(estimate) < 0.8 * (high - low)
    assert net["decision"]["action"] == "do not treat" != gross["decision"]["action"]


def test_extra_sessions_count_in_the_net_return_and_withhold_treat():
    shop = replace(switching.BOTH, traffic=0.5)
    log = drawn(lambda rng: switching.draw(shop, rng))
    summary = switching.fit(shop, log, max_depth=0, unit_cost=None).summary()
    estimate, low, high = ends(summary["net"]["net"])
    assert abs(estimate - log.truth()[1]) < 0.8 * (high - low) and low > 1
    assert summary["decision"]["reason"] == "traffic_in_markets"


def test_a_forests_rows_are_net():
    table = trips(trips=3_000)
    actions = [
        set(
            fitted(table, HORForest, trees=20, market=market, **PRICES)
            .transform(table, actions=True)
            .hor_action
        )
        for market in ("trip", "")
    ]
    assert actions == [{"do not treat"}, {"treat"}]


@pytest.fixture(scope="module")
def two_segments():
    shop = replace(switching.TWO_SEGMENTS, sessions=40_000)
    return shop, drawn(lambda rng: switching.draw(shop, rng))


def test_witnesses_tell_those_who_switch_from_those_who_buy_more(two_segments):
    shop, log = two_segments
    summary = switching.fit(shop, log, market=None).summary()  # the user's day, by default
    others, members = summary["segments"]
    assert (others["rule"], others["decision"]["action"]) == ("member <= 0", "do not treat")
    is_member = log.table["member"].to_numpy() == 1
    for segment, rows in [(others, ~is_member), (members, is_member), (summary, is_member | True)]:
        estimate, low, high = ends(segment["net"]["net"])
        truth = log.extra[rows].sum() / log.markdown[rows].sum()
        assert abs(estimate - truth) < 0.8 * (high - low)  # three standard errors


def test_the_waterfall_adds_up_to_the_gain():
    model = fitted(trips(0.6), contact_cost=0.05, **PRICES)
    *steps, gain = model.plot("net").axes[0].patches
    assert len(steps) == 5 and sum(bar.get_width() for bar in steps) == pytest.approx(
        gain.get_width()
    )
    assert "brought forward" in report(model)


def test_the_gross_return_keeps_its_own_design_effect(two_segments):
    shop, log = two_segments
    net, gross = (
        switching.fit(shop, log, max_depth=0, market=market).summary()["net"]["gross"]
        for market in ("session", "")
    )
    assert ends(net) == pytest.approx(ends(gross), rel=0.005)


def test_coupons_that_no_witness_sees_do_not_make_the_markdown_seem_smaller():
    shop = replace(switching.NEW_PURCHASES, coupons=0.3)
    log = drawn(lambda rng: switching.draw(shop, rng))
    summary = switching.fit(shop, log, max_depth=0, market="").summary()
    estimate, low, high = ends(summary["net"]["gross"])
    assert abs(estimate - log.truth()[0]) < 0.8 * (high - low)
    sold = log.table.to_pandas().query("y == 1 and t == 1")
    at_mean_depth = (1 - 1 / summary["overall"][0]["estimate"]) / (
        1 - sold.paid.sum() / sold.price.sum()
    )
    assert at_mean_depth > high
