import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import Table2x2

from hor_spark import InputError, RobustHORTree
from tests.samples import fit


def shop(ratios, rows=100_000, arm=1):
    """Exact counts: one group for each risk ratio, from a purchase rate of 10%."""
    cells = [
        (x, t * arm, y, round(rows * (rate if y else 1 - rate)))
        for x, ratio in enumerate(ratios)
        for t, rate in enumerate((0.1, 0.1 * ratio))
        for y in (0, 1)
    ]
    return pd.DataFrame(cells, columns=["x", "t", "y", "n"])


def decisions(table, **options):
    segments = fit(table, count="n", **options).summary()["segments"]
    return [segment["decision"] for segment in segments]


@pytest.mark.parametrize(
    ("prices", "break_even", "actions"),
    [
        ({}, 1, ["do not treat", "treat", "treat", "treat"]),
        ({"price": 10, "paid_price": 8}, 1.25, ["do not treat", "cannot tell", "treat", "treat"]),
        ({"price": 10, "paid_price": 8, "unit_cost": 6}, 2, ["do not treat"] * 3 + ["treat"]),
        ({"price": 10, "paid_price": 8, "unit_cost": 9}, None, ["do not treat"] * 4),
    ],
)
def test_break_even_comes_from_the_prices(prices, break_even, actions):
    found = decisions(shop([0.8, 1.25, 1.6, 3]), **prices)
    assert [(d["action"], d["break_even"]) for d in found] == [
        (action, break_even) for action in actions
    ]


def test_one_decision_for_all_segments_is_said_once():
    assert "Treat nobody: " in str(fit(shop([0.3, 0.7]), ["x"], count="n"))


def test_the_figures_of_a_decision():
    (found,) = decisions(shop([2]), continuity=0, price=10, paid_price=8, unit_cost=4)
    table = Table2x2(np.array([[20_000, 80_000], [10_000, 90_000]]))
    low, high = table.riskratio_confint()
    assert list(found["risk_ratio"].values()) == pytest.approx([2, low, high])
    assert found["largest_discount"]["estimate"] == pytest.approx(0.2)  # the deepest that was tried
    # At the largest discount that pays, a quarter more purchases bring the same profit.
    (weak,) = decisions(shop([1.25]), continuity=0, price=10, paid_price=8, unit_cost=4)
    assert 1.25 * (10 * (1 - weak["largest_discount"]["estimate"]) - 4) == pytest.approx(10 - 4)
    half = 1.96 * np.sqrt((0.2 * 0.8 + 0.1 * 0.9) / 100_000) * 200_000
    assert list(found["extra_purchases"].values()) == pytest.approx(
        [20_000, 20_000 - half, 20_000 + half], 1e-5
    )
    assert found["e_value"] == pytest.approx(
        {"estimate": 2 + 2**0.5, "limit": low + (low * (low - 1)) ** 0.5}
    )
    assert decisions(shop([0.5]))[0]["e_value"]["estimate"] == pytest.approx(2 + 2**0.5, 1e-3)
    assert decisions(shop([1.01]))[0]["e_value"]["limit"] == 1


def test_the_best_arm_is_the_one_that_pays(engine):
    """The deeper discount sells more, and earns less."""
    table = pd.concat([shop([1.4]), shop([1.6], arm=2)])
    table = table.assign(full=20.0, paid=np.array([20, 18, 10])[table.t]).astype({"paid": float})
    table.loc[table.y == 0, "paid"] = np.nan
    (segment,) = fit(table, count="n", price="full", paid_price="paid", engine=engine).summary()[
        "segments"
    ]
    assert (segment["best_arm"], segment["decision"]["arm"]) == ("2", "1")
    assert segment["decision"]["prices"] == {
        "regular": 20,
        "paid": 18,
        "cost": None,
        "untreated": None,
    }


def test_each_segment_has_its_own_prices():
    table = shop([1.5, 3]).assign(full=lambda t: 10 + 90 * t.x, paid=lambda t: 9 + 16 * t.x)
    found = decisions(table, price="full", paid_price="paid")
    assert [(d["break_even"], d["action"]) for d in found] == [
        (pytest.approx(10 / 9), "treat"),
        (4, "do not treat"),
    ]


def test_a_discount_that_sells_only_cheap_items_loses_revenue():
    table = shop([2.5, 1]).assign(full=lambda t: 10 + 190 * t.x, x=0)
    table["paid"] = table.full * (1 - 0.2 * table.t)
    model = fit(table, count="n", price="full", paid_price="paid")
    revenue = (table.paid * table.y * table.n).groupby(table.t).sum() / 200_000
    assert model.summary()["decision"]["action"] == "do not treat"
    gain = model.evaluate(table)["policy"]["against_everybody"]["estimate"]
    assert gain == pytest.approx(revenue[0] - revenue[1])
    assert "had different regular prices" in model.summary()["notes"][-1]


def test_a_useless_discount_on_dear_items_does_not_pay():
    table = shop([1, 1]).assign(full=lambda t: 10 + 190 * t.x)
    table = table.assign(n=table.n * np.where(table.t == table.x, 9, 1), paid=0.9 * table.full, x=0)
    (found,) = decisions(table, price="full", paid_price="paid")
    assert (found["action"], found["largest_discount"]["ci_low"]) == ("do not treat", 0)


def test_a_missing_cost_keeps_the_prices():
    table = shop([1.5, 3]).assign(
        paid=lambda t: 19 - 14 * t.x, cost=lambda t: np.where(t.x, 2, np.nan)
    )
    options = {"price": 20, "paid_price": "paid", "unit_cost": "cost"}
    assert [d["break_even"] for d in decisions(table, **options)] == pytest.approx([18 / 17, 6])
    with pytest.raises(InputError, match="unit_cost 'cost' is missing on every purchase"):
        fit(table.assign(cost=np.nan), count="n", **options)


def test_in_an_ambiguous_fit_decisions_rest_on_the_range():
    table = shop([2])
    hidden = table.assign(t=table.t.where(table.y == 1), score=0.6)
    options = {"estimator": RobustHORTree, "score_column": "score"}
    (unknown,), (believed,) = (
        decisions(hidden, **options),
        decisions(hidden, share=8 / 17, **options),
    )
    assert (unknown["action"], unknown["risk_ratio"]["ci_high"], unknown["e_value"]["limit"]) == (
        "cannot tell",
        None,
        1,
    )
    assert believed["action"] == "treat" and believed["risk_ratio"]["estimate"] is None
    assert believed["risk_ratio"]["ci_low"] < 2 < believed["risk_ratio"]["ci_high"] < 2.1


def test_a_difference_is_judged_against_zero():
    found = decisions(shop([0.5, 2]), effect="difference")
    assert [(d["action"], d["extra_purchases"]["estimate"]) for d in found] == [
        ("do not treat", pytest.approx(-10_000)),
        ("treat", pytest.approx(20_000)),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price": 10}, "both price and paid_price"),
        ({"price": 9, "paid_price": -1}, "negative"),
        ({"price": "p", "paid_price": 1}, "no column 'p'"),
        ({"price": 2, "paid_price": 1, "effect": "difference"}, "own units"),
    ],
)
def test_mistakes_in_prices(options, message):
    with pytest.raises(InputError, match=message):
        decisions(shop([2]), **options)
