"""The response by depth, and the depth that earns most."""

import numpy as np
import pandas as pd
import pytest

from tests.estimation.tables import fitted, regression, sales
from tests.samples import report

DEPTHS = np.array([0, 0.1, 0.2, 0.3, 0.4])


def store_weeks(lift, seed=0):
    """An item at 10, with sales of 50 times `lift` at each depth."""
    rng = np.random.default_rng(seed)
    off = rng.choice(DEPTHS, 4_000)
    columns = {"offered": 10 * (1 - off), "off": off, "member": 0, "noise": 0}
    return pd.DataFrame(columns | {"y": rng.poisson(50 * lift(off))})


def elasticity(frame, **options):
    return fitted(frame, "offered", effect="elasticity", **options)


@pytest.mark.parametrize("within", [(), ("product",)])
@pytest.mark.spark_as_drill
def test_bands_are_a_regression_on_their_indicators(within, engine):
    frame = sales(4, 6_000, units=True)
    options = {"within": within, "exposure": "visits"}
    summary = fitted(frame, "off", effect="slope", max_depth=1, engine=engine, **options).summary()
    for segment, (_, rows) in zip(summary["segments"], frame.groupby("member"), strict=True):
        (effect,) = segment["effects"]
        usual, *bands = effect["response"]["bands"]
        assert usual["is_reference"] and usual["purchases"] == (rows.y[rows.off == 0] > 0).sum()
        depths = np.array([0.1, 0.2, 0.3])
        value, error = regression(
            rows, lambda own, d=depths: own.off.values[:, None] == d, **options
        )
        found = np.log([list(band["ratio"].values()) for band in bands])
        np.testing.assert_allclose(found[:, 0], value, atol=1e-5)
        np.testing.assert_allclose(found[:, 2] - found[:, 1], 2 * 1.96 * error, rtol=0.02)
        assert [band["curve"] for band in bands] == pytest.approx(effect["estimate"] ** depths)


@pytest.mark.parametrize(
    ("truth", "cost", "best", "action"),
    [
        (-3, 5, 0.25, "treat"),  # the best price is cost × e/(1 + e)
        (-3, 2, 0.4, "treat"),  # 70% off, which the data does not hold
        (-3, 8, 0.0, "do not treat"),  # a price of 12, likewise
        (-0.5, 1, 0.0, "do not treat"),
    ],
)
def test_the_best_depth_is_the_textbooks_within_the_depths_seen(truth, cost, best, action):
    frame = store_weeks(lambda off: (1 - off) ** truth)
    model = elasticity(frame, price=10, unit_cost=cost)
    decision = model.summary()["decision"]
    assert decision["action"] == action
    assert decision["best_depth"]["estimate"] == pytest.approx(best, abs=0.005)
    value, error = regression(frame, lambda rows: np.log(rows.offered))
    left = 1 - decision["best_depth"]["estimate"]
    slopes = value + error * np.array([0, 1.96, -1.96])
    gains = left**slopes * (10 * left - cost) / (10 - cost) - 1
    assert list(decision["profit_gain"].values()) == pytest.approx(gains, rel=1e-3)
    assert 0 <= decision["best_depth"]["ci_low"] <= decision["best_depth"]["ci_high"] <= 0.4 + 1e-9
    said = report(model)
    assert ("too little data on lower ones" in said) == (best == 0.4)
    assert "do not follow one smooth curve" not in said


def test_bands_that_disagree_with_the_curve_say_so_and_give_the_advice():
    """The sign on the shelf does it all: any discount sells 60% more."""
    model = elasticity(store_weeks(lambda off: np.where(off > 0, 1.6, 1)), price=10, unit_cost=4)
    summary = model.summary()
    assert summary["overall"][0]["response"]["disagrees"]
    assert summary["overall"][0]["estimate"] > -1  # by the curve, no discount would pay
    assert summary["decision"]["best_depth"]["estimate"] == pytest.approx(0.1)
    assert summary["decision"]["profit_gain"]["estimate"] == pytest.approx(
        1.6 * 5 / 6 - 1, abs=0.02
    )
    assert "do not follow one smooth curve" in report(model)


@pytest.mark.parametrize(("truth", "action"), [(-1.3, "treat"), (-0.7, "do not treat")])
def test_without_costs_revenue_decides_and_no_depth_is_named(truth, action):
    decision = elasticity(store_weeks(lambda off: (1 - off) ** truth)).summary()["decision"]
    assert (decision["action"], decision["basis"]) == (action, "revenue")
    assert "best_depth" not in decision


def test_a_segment_is_advised_only_on_the_depths_that_it_had():
    shallow = store_weeks(lambda off: (1 - off) ** -5.0, 1).query("off < 0.25").assign(member=1)
    frame = pd.concat([store_weeks(lambda off: (1 - off) ** -3.0), shallow])
    segments = elasticity(frame, price=10, unit_cost=2).summary()["segments"]
    assert [own["decision"]["best_depth"]["estimate"] for own in segments] == pytest.approx(
        [0.4, 0.2]
    )


def shelf_of_products():
    """Costs are half of the price and the elasticity is −3, so 25% off earns most: +18.5%."""
    frame = sales(6, 6_000, units=True, elasticities=(-3, -3))
    return frame.assign(offered=frame.price, cost=frame.regular / 2)


def advised(frame, within):
    options = {"exposure": "visits", "unit_cost": "cost", "max_depth": 0, "market": ""}
    model = elasticity(frame, within=within, **options)
    return model.summary(), report(model)


@pytest.mark.parametrize("within", [("product", "week"), ("week", "product")])
def test_the_regular_price_is_the_products_wherever_within_names_it(within):
    summary, said = advised(shelf_of_products(), within)
    depths = [band["depth"] for band in summary["overall"][0]["response"]["bands"]]
    assert depths == pytest.approx([0, 0.1, 0.2, 0.3], abs=1e-6)
    gain = summary["decision"]["profit_gain"]
    assert gain["ci_low"] < 0.75**-3 / 2 - 1 < gain["ci_high"]
    assert "doubts" not in summary and "Other margins" not in said


@pytest.mark.parametrize("factor", [100, 0.01])
def test_a_mistyped_price_is_left_out_and_is_no_regular_price(factor):
    frame = shelf_of_products()
    frame.loc[1, "offered"] *= factor
    summary, said = advised(frame, ("product", "week"))
    assert (
        summary["left_out"] == {"a stray price": 1} and said.count("is far from the product's") == 1
    )
    assert summary["overall"][0]["response"]["margin"]["regular"] < frame.regular.max()
    assert summary["decision"]["profit_gain"]["ci_low"] < 0.75**-3 / 2 - 1


def test_groups_that_mix_products_get_the_product_too():
    summary, _ = advised(shelf_of_products(), "week")
    assert summary["within"] == ["week", "product"]


@pytest.mark.parametrize("seed", range(0, 12, 2))
def test_a_discount_that_sells_only_thin_margins_is_not_advised(seed):
    thin = store_weeks(lambda off: (1 - off) ** -3.5, seed).assign(cost=8)
    wide = store_weeks(lambda off: (1 - off) ** -1.5, seed + 1).assign(cost=1)
    left = 1 - DEPTHS[1:]
    assert (left**-3.5 * (10 * left - 8) + left**-1.5 * (10 * left - 1) < 2 + 9).all()
    model = elasticity(pd.concat([thin, wide]), price=10, unit_cost="cost")
    decision = model.summary()["decision"]
    assert decision["action"] != "treat" and decision["best_depth"]["ci_low"] == 0
    assert "had different margins" in report(model)


@pytest.mark.parametrize(
    ("price", "cost", "said"),
    [
        (8, 6, "The best price is 25% above the regular price"),
        (10, 12, "The cost is above the usual price"),
    ],
)
def test_the_answer_names_a_rise_that_pays_and_a_cost_above_the_price(price, cost, said):
    model = elasticity(store_weeks(lambda off: (1 - off) ** -1.3), price=price, unit_cost=cost)
    assert said in report(model)
