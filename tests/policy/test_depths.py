"""Policies of depths and price lists, against row-by-row sums and a linear program."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark import HORForest, HORTree, InputError
from hor_spark.results import Policy
from scripts.studies import price_lists
from scripts.studies.policies import linear_program

ROLES = {
    **{"effect": "elasticity", "treatment": "price", "outcome": "units", "features": "keen"},
    **{"price": "regular", "unit_cost": "cost", "within": "product,week", "market": ""},
}
DEPTHS = np.arange(1, 31) / 100


def shelf(seed=0, sign=1.0):
    """Twelve products with margins from 15% to 81%. Half have an elasticity of −4, and half −2."""
    rng = np.random.default_rng(seed)
    week, product = (own.ravel() for own in np.indices((150, 12)))
    depth = rng.choice([0, 0, 0, 0.1, 0.2, 0.3], len(week))
    regular, keen = 2.0 + product % 5, product % 2
    mean = (40 + 10 * product) * (1 - depth) ** -(2.0 + 2 * keen) * np.where(depth, sign, 1)
    return pd.DataFrame(
        {"week": week, "product": product, "keen": keen, "family": product // 4, "regular": regular}
        | {"price": regular * (1 - depth), "cost": regular * (0.85 - 0.06 * product)}
        | {"units": rng.poisson(mean)}
    )


SHELF = shelf()


@pytest.fixture(scope="module")
def tree():
    return HORTree(**ROLES).fit(SHELF)


def by_hand(model, table, depth):
    """Return each row's gain and markdown at a depth, or at each row's own."""
    slope = model.transform(table).hor_effect
    usual = table.units / (table.price / table.regular) ** slope
    units = usual * (1 - depth) ** slope
    gain = units * (table.regular * (1 - depth) - table.cost) - usual * (table.regular - table.cost)
    return pd.DataFrame({"gain": gain, "markdown": units * table.regular * depth})


@settings(max_examples=12)
@given(st.none() | st.floats(0, 3e5), st.sampled_from([None, 0.05, 0.2]))
def test_the_allocation_equals_a_linear_programs(tree, budget, max_discount):
    depths = DEPTHS[(max_discount or 1) >= DEPTHS]
    sums = [by_hand(tree, SHELF, depth).groupby(SHELF["product"]).sum() for depth in depths]
    gains, costs = np.transpose(sums, (2, 1, 0))
    best = linear_program(gains, costs, budget)[0]
    unnamed = tree.policy(SHELF.drop(columns="week"), budget, max_discount)["total"]
    assert unnamed["gain"]["estimate"] == pytest.approx(best, rel=1e-6, abs=1e-3)
    policy = tree.policy(SHELF, budget, max_discount)
    rows, prices = policy.transform(SHELF), policy.price_list(SHELF)
    assert max(rows.hor_discount.max(), prices.discount.max()) <= (max_discount or 0.3)
    total, given_out = policy["total"], by_hand(tree, SHELF, rows.hor_discount).sum()
    assert (
        (rows.hor_discount > 0).sum() == total["rows"] == sum(s["rows"] for s in policy["segments"])
    )
    assert [total["gain"]["estimate"], total["cost"]] == pytest.approx(
        given_out, rel=1e-6, abs=1e-3
    )
    assert max(total["cost"], prices.markdown_cost.sum()) <= (
        np.inf if budget is None else budget + 1e-3
    )
    largest_step = np.diff(gains, prepend=0).max()
    assert best - largest_step <= min(total["gain"]["estimate"], prices.net_gain.sum())


def test_a_price_list_has_each_products_best_depth_and_its_rows_sums(tree, engine):
    prices = tree.policy(SHELF, engine=engine).price_list(SHELF, by="product")
    slope = tree.transform(SHELF[:12]).hor_effect
    lerner = 1 - prices.unit_cost / prices.regular_price * slope / (1 + slope)
    assert prices.discount.tolist() == pytest.approx(lerner.clip(0, 0.3).tolist(), abs=0.006)
    assert prices[prices["product"] % 2 == 1].discount.nunique() > 2
    sums = (
        by_hand(tree, SHELF, SHELF["product"].map(prices.discount)).groupby(SHELF["product"]).sum()
    )
    np.testing.assert_allclose(prices[["net_gain", "markdown_cost"]], sums, rtol=1e-6, atol=1e-6)
    assert prices.new_price.tolist() == pytest.approx(
        (SHELF.regular[:12] * (1 - prices.discount)).tolist()
    )
    assert (
        (prices.net_gain_low <= prices.net_gain) & (prices.net_gain <= prices.net_gain_high)
    ).all()
    assert (
        prices.advice[0] == "keep the price: every allowed discount loses"
        and prices.advice[11] == "discount"
    )


def test_a_groups_gain_is_the_sum_of_its_parts_at_the_same_depth(tree):
    wide = SHELF[SHELF["product"] >= 8]
    policy = tree.policy(max_discount=0.05)
    whole, parts = policy.price_list(wide, "family"), policy.price_list(wide, ["family", "product"])
    assert {*whole.discount, *parts.discount} == {0.05} and len(parts) == 4
    for column in ("net_gain", "markdown_cost", "rows"):
        assert whole[column].item() == pytest.approx(parts[column].sum())


def test_without_rows_each_segment_gets_the_depth_of_its_decision(tree):
    policy, decisions = tree.policy(), [s["decision"] for s in tree.summary()["segments"]]
    best = [decision["best_depth"]["estimate"] for decision in decisions]
    assert [s["depth"] for s in policy["segments"]] == pytest.approx(best, abs=0.006)
    assert all("arm" not in segment for segment in policy["segments"])
    rows = policy.transform(SHELF)
    depth = rows.hor_segment.map(dict(enumerate(s["depth"] for s in policy["segments"])))
    assert [policy["total"]["gain"]["estimate"], policy["total"]["cost"]] == pytest.approx(
        by_hand(tree, SHELF, depth).sum(), rel=1e-5
    )
    is_below_cost = SHELF.regular * (1 - depth) < SHELF.cost
    assert is_below_cost.any() and rows.hor_discount.equals(depth.mask(is_below_cost, 0))
    scored = tree.transform(SHELF, actions=True).groupby("hor_segment").hor_discount.first()
    assert scored.tolist() == pytest.approx(best, abs=0.0051)
    assert str(Policy(policy)) == str(policy) and "Discount " in str(policy)


def test_todays_prices_without_sales_get_the_same_depths(tree):
    today = SHELF[:12].drop(columns=["units", "price", "week"])
    policy = tree.policy(today)
    assert "has no 'units'" in str(policy)
    expected = tree.policy().price_list(SHELF).discount
    assert policy.price_list(today).discount.tolist() == expected.tolist()
    rows = policy.transform(today)
    assert rows.hor_discount.tolist() == expected.tolist()
    assert rows.hor_price.tolist() == pytest.approx((today.regular * (1 - expected)).tolist())


def test_without_a_regular_price_each_products_highest_is_taken(tree):
    model = HORTree(**ROLES | {"price": None}).fit(table := SHELF.drop(columns="regular"))
    prices, expected = model.policy(table).price_list(table), tree.policy().price_list(SHELF)
    pd.testing.assert_frame_equal(prices, expected, rtol=1e-4)
    with pytest.raises(InputError, match="too few rows for each product"):
        model.policy().price_list(table[:12])
    with pytest.raises(InputError, match="Name that column under price"):
        model.policy(table).transform(table)


def test_a_product_is_priced_from_its_own_rows_or_not_at_all(tree):
    table, product = SHELF.astype({"product": str}), SHELF["product"]
    table.loc[(product == 11) & (table.week % 4 > 0), ["regular", "price"]] = np.nan
    table.loc[product == 9, "cost"] = table.loc[product == 7, "regular"] = np.nan
    table.loc[product == 5, "units"] = 0
    table.loc[product == 10, "product"] = None
    prices = tree.policy(budget=3e4).price_list(table).fillna({"product": "-"}).set_index("product")
    assert prices.loc["11", ["regular_price", "unit_cost"]].tolist() == pytest.approx([3, 0.57])
    unpriced = prices.loc[["9", "7", "5", "-"]]
    assert unpriced.advice.str.removeprefix("no advice: ").tolist() == [
        "its cost is missing",
        "its regular price is missing",
        "it sold nothing in this table",
        "these records name no product",
    ]
    assert not unpriced.discount.any() and prices.discount["11"]
    assert np.isnan([prices.unit_cost["9"], prices.new_price["7"]]).all()
    assert not tree.policy(table).transform(table).hor_discount[product.isin([5, 7, 9])].any()


def test_rows_without_sales_count_by_their_exposure():
    table = SHELF.assign(visits=SHELF["product"] * 10 + 40.0)
    policy = HORTree(**ROLES, exposure="visits").fit(table).policy()
    known, guessed = (policy.price_list(own) for own in (table, table.drop(columns="units")))
    assert guessed.markdown_cost.tolist() == pytest.approx(known.markdown_cost.tolist(), rel=0.03)


@pytest.mark.parametrize("name", ["takings", "revenue"])
def test_revenue_as_an_elasticitys_outcome_gets_no_advice(name):
    takings = SHELF.units * SHELF.price * (1.01 if name == "revenue" else 1)
    model = HORTree(**ROLES | {"outcome": name}).fit(SHELF.assign(**{name: takings}))
    assert model.summary()["decision"]["reason"] == "outcome_is_revenue"


def test_a_mistyped_price_or_cost_moves_no_product(tree):
    broken = SHELF.copy()
    broken.loc[11, "regular"], broken.loc[23, "cost"], broken.loc[35, "cost"] = 4e12, 99_999, np.nan
    broken.loc[47, "price"] /= 100
    prices, clean = (tree.policy().price_list(own) for own in (broken, SHELF))
    assert prices.discount.tolist() == clean.discount.tolist()
    assert prices.net_gain.tolist() == pytest.approx(clean.net_gain.tolist(), rel=0.05)
    assert "4 records have a price" in str(tree.policy(broken))


def test_where_the_bands_reject_the_curve_only_their_depths_are_offered():
    table = shelf(sign=1.5)
    prices = HORTree(**ROLES).fit(table).policy().price_list(table)
    assert {0.1} <= set(prices.discount) <= {0, 0.1, 0.2, 0.3}


def test_wide_margins_get_no_discount_on_a_gain_that_is_only_gross():
    """The mean margin loses even gross, so the fit withholds nothing."""
    table = SHELF[SHELF["product"].isin([0, 2, 4, 10])].drop(columns="week")
    table = table.groupby(["product", "price"]).head(12)  # each product has each depth as often
    model = HORTree(**ROLES | {"within": "product", "market": None}).fit(table)
    assert model.summary()["decision"]["action"] == "do not treat"
    prices = model.policy().price_list(table)
    assert not prices.discount.any() and not model.policy(table)["total"]["rows"]
    assert prices.advice.iloc[[0, -1]].tolist() == [
        "keep the price: every allowed discount loses",
        "no advice: what other products would lose is not known",
    ]


def test_a_control_group_of_products_keeps_its_prices(tree):
    plain, held = (
        tree.policy(control_share=own).price_list(SHELF, "product^week") for own in (0, 0.25)
    )
    is_held = held.advice == "keep the price: control group"
    assert is_held.sum() / (plain.discount > 0).sum() == pytest.approx(0.25, abs=0.05)
    assert held.discount.tolist() == plain.discount.mask(is_held, 0).tolist()


def test_with_switching_a_list_earns_what_it_claims_and_nearly_the_most():
    shoppers = price_lists.Shoppers(1.5, (1.5, 2.5), 0.02, promoted=0.5)
    stores = [price_lists.one_store(shoppers, np.random.default_rng(seed)) for seed in range(4)]
    (earned, best), (claimed, _) = (
        np.sum([s[key] for s in stores], axis=0) for key in ("earned", "claimed")
    )
    assert earned > 0.85 * best and claimed == pytest.approx(earned, rel=0.15)
    assert not any(store["over"] for store in stores)
    assert np.divide(*np.sum([store["spent"] for store in stores], axis=0)) == pytest.approx(
        1, abs=0.05
    )


def test_the_command_writes_the_list_in_cents(tree, cli, tmp_path):
    tree.save(tmp_path / "model.json")
    SHELF.to_csv(source := tmp_path / "weeks.csv", index=False)
    command = (
        "policy",
        tmp_path / "model.json",
        source,
        "--by",
        "product",
        "--budget",
        5e4,
        "--currency",
        "€",
    )
    for _ in range(2):  # it replaces its own list
        status, printed, _ = cli(*command, "--output", tmp_path / "prices.csv")
    written, expected = (
        pd.read_csv(tmp_path / "prices.csv"),
        tree.policy(budget=5e4).price_list(SHELF),
    )
    assert status == 0 and f"at a cost of €{expected.markdown_cost.sum():,.0f}" in printed
    assert (tmp_path / "prices.csv").read_bytes().startswith(b"\xef\xbb\xbf")  # for the € in Excel
    assert written.net_gain.tolist() == expected.net_gain.round(2).tolist()
    (tmp_path / "mine.csv").write_text("product,price\n1,2\n")
    assert "holds no prices" in cli(*command, "--output", tmp_path / "mine.csv")[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda tree: tree.policy(max_discount=20), "a share from 0"),
        (lambda tree: tree.policy(control_share=1), "a share from 0"),
        (lambda tree: tree.policy(contact_cost=1), "needs arms"),
        (lambda tree: tree.policy(unit_cost="other"), "Give the policy itself the table"),
        (lambda tree: tree.policy(SHELF.drop(columns="cost")), "no column 'cost'"),
        (lambda tree: tree.policy().price_list(SHELF, "prodcut"), "Did you mean 'product'"),
        (lambda tree: tree.policy(SHELF, id="line"), "needs the column 'line'"),
        (lambda tree: HORForest(**ROLES, trees=2).fit(SHELF).policy(), "needs a tree"),
    ],
)
def test_mistakes_are_named(tree, call, message):
    with pytest.raises(InputError, match=message):
        call(tree)
