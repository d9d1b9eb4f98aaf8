"""Simulated stores are what their options say. Every margin is four standard errors."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hor_spark.cli.simulate import _truth_section
from hor_spark.model.records import from_plain
from hor_spark.options import StoreOptions
from hor_spark.simulate.truth import Truth
from tests.samples import store_in

Z = 4
# At a base rate of 0.2, odds ratios of 1 and 8/3 give chances of 0.2 and 0.4.
RATES = {"base_rate": 0.2, "odds_ratios": (1, 8 / 3)}
RISK_RATIOS = (1, 2)
SHELF = StoreOptions(
    clicks=100_000,
    discount_per="shelf",
    sale_days=6,
    depths=(0.15, 0.25, 0.5),
    switching=0,
    depth_response=0,
    **RATES,
)


@dataclass(frozen=True)
class Store:
    truth: Truth
    visits: pd.DataFrame
    orders: pd.DataFrame


def read(folder: Path) -> Store:
    truth = from_plain(Truth, json.loads((folder / "truth.json").read_text()))
    users, orders = (
        pd.read_csv(folder / f"JD_{name}_data.csv", dtype={"user_ID": str, "sku_ID": str})
        for name in ("user", "order")
    )
    visits = pd.read_parquet(folder / "truth_visits.parquet")
    visits = visits.assign(
        week=(visits.viewed_at.dt.day - 1) // 7,
        date=visits.viewed_at.dt.strftime("%Y-%m-%d"),
        plus=visits.user_id.map(users.set_index("user_ID").plus),
    )
    visits["sale_day"] = visits.date.isin(truth.sale_dates or [])
    return Store(truth, visits, orders)


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shelf")
    store_in(folder, SHELF)
    return read(folder)


def assert_share(hits: pd.Series, chance: float) -> None:
    assert abs(hits.mean() - chance) <= Z * np.sqrt(chance * (1 - chance) / len(hits))


def log_ratio(first: pd.Series, second: pd.Series) -> tuple[float, float]:
    """Return the logarithm of the ratio of two purchase rates, and its margin."""
    variance = sum((1 - bought.mean()) / bought.sum() for bought in (first, second))
    return np.log(first.mean() / second.mean()), Z * np.sqrt(variance)


def by_discount(visits: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return visits.bought[visits.discounted == 1], visits.bought[visits.discounted == 0]


def with_shelf_depth(visits: pd.DataFrame, period: str) -> pd.DataFrame:
    """Return the visits of busy products and periods, with the least depth among them as `shelf`.

    Ten visitors all hold a coupon less than once in a billion, so that is the shelf's depth.
    """
    depths = visits.groupby(["item_id", period]).depth
    return visits.assign(shelf=depths.transform("min"))[depths.transform("size") >= 10]


@pytest.fixture(scope="module")
def ordinary(shelf):
    return with_shelf_depth(shelf.visits[~shelf.visits.sale_day], "week")


def test_a_promotion_is_shared_by_the_visitors_of_its_week(ordinary):
    weeks = ordinary.groupby(["item_id", "week"]).shelf.first()
    assert_share(weeks > 0, SHELF.discount_share)
    for depth in SHELF.depths:
        assert_share(weeks[weeks > 0] == depth, 1 / 3)
    first, second = weeks.unstack()[[0, 1]].dropna().gt(0).T.to_numpy()
    assert_share(pd.Series(first & second), SHELF.discount_share**2)


def test_coupons_are_aimed(ordinary):
    # The user file lists buyers only, but at these rates nearly every shopper is one.
    unpromoted = ordinary[ordinary.shelf == 0]
    assert_share(unpromoted.discounted[unpromoted.plus == 0], 0.05)
    assert_share(unpromoted.discounted[unpromoted.plus == 1], 3 / 22)  # odds of 3 to 19


def test_most_products_are_on_sale_on_a_sale_day(shelf):
    assert len(shelf.truth.sale_dates) == SHELF.sale_days
    day = shelf.visits[shelf.visits.date == shelf.truth.sale_dates[0]]
    products = with_shelf_depth(day, "date").groupby("item_id").shelf.first()
    assert_share(products > 0, 1 - (1 - 0.7) * (1 - SHELF.discount_share))


@pytest.mark.parametrize("discounted", [0, 1])
def test_a_sale_day_doubles_demand(shelf, discounted):
    visits = shelf.visits.query("kept and segment == 1 and discounted == @discounted")
    estimate, margin = log_ratio(visits.bought[visits.sale_day], visits.bought[~visits.sale_day])
    assert abs(estimate - np.log(2)) <= margin < np.log(2)


def test_an_order_line_shows_the_depth_of_its_visit(shelf, ordinary):
    lines = shelf.orders[shelf.orders.gift_item == 0].rename(
        columns={"user_ID": "user_id", "sku_ID": "item_id"}
    )
    bought = shelf.visits[shelf.visits.bought == 1].assign(shelf=ordinary.shelf)
    pairs = bought.merge(lines, on=["user_id", "item_id"])
    wait = pd.to_datetime(pairs.order_time) - pairs.viewed_at.dt.tz_localize(None)
    pairs = pairs[wait.dt.total_seconds().between(1, 3_600)]
    assert pairs.groupby(["session_id", "item_id"]).ngroups == len(bought)
    assert set(pairs.depth) == {0, *SHELF.depths}
    off = pairs.original_unit_price - pairs.final_unit_price
    np.testing.assert_allclose(off, pairs.original_unit_price * pairs.depth, atol=0.0051)
    np.testing.assert_allclose(off, pairs.direct_discount_per_unit + pairs.coupon_discount_per_unit)
    known = pairs.dropna(subset="shelf")
    assert (known.coupon_discount_per_unit > 0).equals(known.depth > known.shelf)


@pytest.mark.parametrize("segment", [0, 1])
def test_the_sample_ratios_meet_the_true_ones(shelf, segment):
    true = shelf.truth.segments[segment]
    assert true.risk_ratio == pytest.approx(RISK_RATIOS[segment])
    visits = shelf.visits.query("kept and segment == @segment")
    for _, days in visits.groupby("sale_day"):
        estimate, margin = log_ratio(*by_discount(days))
        assert abs(estimate - np.log(true.risk_ratio)) <= margin
    # The sale days add visits, so the ordinary days' margin is wide enough for all days.
    ordinary = visits[~visits.sale_day]
    _, margin = log_ratio(*by_discount(ordinary))
    assert abs(np.log(true.sample_risk_ratio / true.risk_ratio)) <= margin
    cells = ordinary.value_counts(["discounted", "bought"])
    assert abs(np.log(true.sample_odds_ratio / true.odds_ratio)) <= Z * np.sqrt((1 / cells).sum())


def test_ignoring_the_day_credits_a_useless_discount(shelf):
    estimate, margin = log_ratio(*by_discount(shelf.visits.query("kept and segment == 0")))
    assert estimate > margin


def test_the_overall_ratio_sets_discounted_purchases_against_full_price(shelf):
    purchases = shelf.visits.query("bought == 1 and discounted == 1")
    # A share s of them is the second segment's, of which full price keeps half: 1/R = 1 - s/2.
    assert_share(purchases.segment == 1, 2 * (1 - 1 / shelf.truth.risk_ratio))


def test_the_command_prints_risk_ratios_for_a_shelf_store(shelf):
    printed = repr(_truth_section(shelf.truth, SHELF))
    assert f"risk ratio is {shelf.truth.risk_ratio:.2f}" in printed
    assert "odds ratio" not in printed


def test_another_store_has_risk_ratios_and_nothing_of_the_shelf(tmp_path):
    options = StoreOptions(clicks=5_000, **RATES)
    store_in(tmp_path, options)
    store = read(tmp_path)
    assert "depth" not in store.visits
    assert store.truth.sale_dates is None
    assert StoreOptions.parse(store.truth.options) == options
    assert 1 < store.truth.risk_ratio < 2
    assert "risk ratio" not in repr(_truth_section(store.truth, options))
    for true, expected in zip(store.truth.segments, RISK_RATIOS, strict=True):
        visits = store.visits[store.visits.kept & (store.visits.segment == true.segment)]
        estimate, _ = log_ratio(*by_discount(visits))
        assert true.risk_ratio == pytest.approx(expected)
        assert true.sample_risk_ratio == pytest.approx(np.exp(estimate))


@pytest.fixture(scope="module")
def switching(tmp_path_factory):
    folder = tmp_path_factory.mktemp("switching")
    changes = {"switching": 0.8, "depth_response": 1, "sale_days": 0, "clicks": 200_000}
    store_in(folder, SHELF.model_copy(update=changes))
    return read(folder), folder


def test_deeper_discounts_sell_more_and_siblings_less(switching, shelf):
    visits = switching[0].visits.query("kept")
    keen = visits[visits.segment == 1]
    estimate, margin = log_ratio(keen.bought[keen.depth == 0.5], keen.bought[keen.depth == 0.15])
    assert abs(estimate - np.log((1 + 0.5 / 0.3) / (1 + 0.15 / 0.3))) <= margin < estimate
    rivals = visits.session_id.isin(keen.session_id[keen.depth > 0])
    estimate, margin = log_ratio(
        *(visits.bought[own & (visits.depth == 0)] for own in (~rivals, rivals))
    )
    assert estimate > margin
    truth = switching[0].truth.net
    assert truth.switched > 0.5 * truth.gross and shelf.truth.net.switched == 0


def test_the_receipts_have_their_own_truth(switching):
    store, folder = switching
    lines, truth = pd.read_csv(folder / "receipts.csv"), store.truth.receipts
    assert lines.household.nunique() == 100 and 0.2 < (lines.discount > 0).mean() < 0.5
    assert truth.gross - truth.switched - truth.borrowed == pytest.approx(truth.net)
    # Of a lift of 3.4 times the depth, 1.4 is new. Buying ahead needs room, and so is a bit less.
    assert 1.4 / 3.4 < truth.net / truth.gross < 0.5
