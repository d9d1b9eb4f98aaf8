"""Each pitfall is corrected, withheld or refused, alike on both engines."""

import numpy as np
import pandas as pd
import pytest

from hor_spark import InputError
from hor_spark.checks import catalog
from scripts.studies import broken_logs, defaults, pitfalls, stores
from scripts.studies.defaults import fitted
from scripts.studies.pitfalls import Pitfall
from tests.conftest import ROOT
from tests.estimation.tables import regression, sales
from tests.samples import drawn


def corrected_figures(summary):
    return [effect | {"plain": None} for effect in summary["overall"]]


def outcomes(summary):
    return {(check["code"], check["outcome"]) for check in summary["checks"]}


# Each has the options that the user could have given, and that the check must arrive at.
CORRECTED = {
    "repeated_customers": ("repeated_units", {"cluster": "customer_id"}),
    "ramp": ("treatment_follows_date", {"strata": "date"}),
    "pooled_products": ("pooled_products", {"within": "product"}),
    "aimed_offer": ("not_random", {"confounders": "x"}),
}


@pytest.mark.parametrize("case", CORRECTED)
@pytest.mark.spark_as_drill
def test_a_correction_gives_what_the_right_option_would(engine, case):
    (code, options), pitfall = CORRECTED[case], drawn(getattr(pitfalls, case))
    summary = fitted(pitfall, engine=engine, id="x", max_depth=0).summary()
    (expected,) = fitted(pitfall, id="x", max_depth=0, **options).summary()["overall"]
    assert (code, "corrected") in outcomes(summary)
    for key in ("estimate", "ci_low", "ci_high"):
        assert summary["overall"][0][key] == pytest.approx(expected[key])


@pytest.mark.parametrize("case", CORRECTED)
def test_an_empty_option_turns_a_correction_off_and_the_paper_withholds(case):
    (code, options), pitfall = CORRECTED[case], drawn(getattr(pitfalls, case))
    plain = fitted(pitfall, max_depth=0, **dict.fromkeys(options, "") | {"confounders": ""})
    paper = fitted(pitfall, max_depth=0, preset="paper").summary()
    assert not {outcome for _, outcome in outcomes(plain.summary())} - {"noted"}
    assert paper["overall"] == plain.summary()["overall"]
    assert (paper["decision"]["action"], paper["decision"]["reason"]) == ("cannot tell", code)


def test_the_plain_estimate_stands_beside_an_adjusted_one():
    pitfall = drawn(pitfalls.aimed_offer)
    rates = pitfall.table.groupby("t").y.mean()
    (effect,) = fitted(pitfall).summary()["overall"]
    assert effect["plain"]["estimate"] == pytest.approx(rates[1] / rates[0], rel=1e-3)
    assert effect["ci_low"] < 1 < effect["ci_high"] < 1.25 < effect["plain"]["ci_low"]


def test_an_action_stands_where_both_estimates_agree_or_the_confounders_are_named():
    pitfall = drawn(pitfalls.aimed_offer)
    named = fitted(pitfall, confounders="x").summary()["decision"]
    agreed = fitted(pitfall, paid_price=12).summary()["decision"]  # it loses at any of the ratios
    assert [(d["action"], d["reason"]) for d in (named, agreed)] == [("do not treat", None)] * 2


WILD = {
    "placeholder_cost": "cost",
    "unknown_costs": "cost",
    "wild_exposure": "views",
    "wild_instrument": "push",
}


@pytest.mark.parametrize("case", WILD)
@pytest.mark.spark_as_drill
def test_a_wild_value_counts_as_missing(engine, case):
    pitfall, column = drawn(getattr(pitfalls, case)), WILD[case]
    values = pitfall.table[column]
    blank = pitfall.table.assign(**{column: values.where(values.between(0, 1_000))})
    summary = fitted(pitfall, engine=engine, max_depth=0).summary()
    expected = fitted(Pitfall(blank, pitfall.options, 0), max_depth=0).summary()
    assert corrected_figures(summary) == corrected_figures(expected)
    assert ("wild_values", "corrected") in outcomes(summary) - outcomes(expected)


@pytest.mark.spark_as_drill
def test_a_stray_price_is_left_out(engine):
    pitfall = drawn(pitfalls.mistyped_price)
    sound = Pitfall(pitfall.table[pitfall.table.t > 0.5], pitfall.options, 0)
    summary = fitted(pitfall, engine=engine, max_depth=0).summary()
    assert summary["left_out"] == {"a stray price": 1}
    assert corrected_figures(summary) == corrected_figures(fitted(sound, max_depth=0).summary())


def test_a_price_that_no_sum_takes_changes_nothing():
    pitfall = drawn(pitfalls.barcode_as_price)
    sound = Pitfall(pitfall.table.assign(price=20.0), pitfall.options, 0)
    assert fitted(pitfall).summary()["overall"] == fitted(sound).summary()["overall"]


@pytest.mark.parametrize("scale", [1_000, 0.001])
def test_one_dear_or_cheap_product_is_no_mistake(scale):
    pitfall = drawn(pitfalls.long_tail_of_prices)
    table = pitfall.table.assign(price=20.0, paid=20.0 - 2 * pitfall.table.t, cost=10.0)
    table.loc[table.index[table.y == 1][:3], ["price", "paid", "cost"]] *= scale
    assert not fitted(Pitfall(table, pitfall.options, 0)).summary()["checks"]


def test_a_depth_follows_from_the_two_prices(engine):
    pitfall = drawn(pitfalls.derived_depth)
    stated = pitfall.table.assign(depth=np.log(pitfall.table.price / pitfall.table.paid))
    model = fitted(pitfall, engine=engine, max_depth=0)
    (expected,) = fitted(Pitfall(stated, pitfall.options, 0), max_depth=0).summary()["overall"]
    assert model.summary()["overall"] == [expected]
    assert model.evaluate(pitfall.table)["overall"][0]["estimate"] == expected["estimate"]


REFUSED = {
    "consequence_among_all": "The treatment predicts 'returned'",
    "instrument_on_buyers": "known on 100% of the bought rows and on 2%",
    "swapped_columns": "what untreated purchases paid",
    "swapped_numbers": "clearly buy more",
    "empty_cost": "'cost' is missing on every purchase",
    "no_discount": "treating would cost nothing",
    "share_as_depth": "20% off is 0.223",
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_mistake_is_refused_with_its_cause(engine, case):
    with pytest.raises(InputError, match=REFUSED[case]):
        fitted(drawn(getattr(pitfalls, case)), engine=engine, max_depth=0)


def test_fractions_are_arms_or_probabilities_or_refused():
    pitfall = drawn(pitfalls.depths_as_arms)
    as_float32 = Pitfall(pitfall.table.astype({"t": "float32"}), pitfall.options, 0)
    assert fitted(as_float32).tree.arms == ("0", "0.1", "0.2")
    assert fitted(pitfall, probabilities=True).tree.arms == ("0", "1")
    with pytest.raises(InputError, match="set probabilities"):
        fitted(Pitfall(pitfall.table.assign(t=pitfall.table.x), pitfall.options, 0))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %H:%M"])
def test_dates_in_a_csv_file_are_checked_too(tmp_path, spelling):
    pitfall = drawn(pitfalls.ramp)
    pitfall.table.to_csv(tmp_path / "a.csv", index=False, date_format=spelling)
    summary = fitted(Pitfall(tmp_path / "a.csv", pitfall.options, 0)).summary()
    assert summary["overall"] == fitted(pitfall).summary()["overall"]


def test_dates_that_decide_the_arm_are_clusters_if_they_alternate():
    pitfall = drawn(pitfalls.ramp)
    day = pitfall.table.date.dt.dayofyear
    alternating, before_and_after = (
        fitted(Pitfall(pitfall.table.assign(t=t), pitfall.options, 0)).summary()
        for t in (day % 2, day > 20)
    )
    assert alternating["cluster"] == ["date"] and alternating["decision"]["reason"] is None
    assert before_and_after["decision"]["reason"] == "before_and_after"


def test_dates_that_within_has_no_room_for_withhold_only_if_they_matter():
    pitfall = drawn(pitfalls.ramp)
    table = pitfall.table.assign(a=pitfall.table.index % 3, b=pitfall.table.index % 7)
    reasons = [
        fitted(Pitfall(table, pitfall.options, 0), within="a,b,a^b", paid_price=paid).summary()[
            "decision"
        ]["reason"]
        for paid in (18, 12)
    ]
    assert reasons == ["date_bias", None]


def test_a_feature_whose_values_were_treated_as_a_whole_is_a_cluster():
    pitfall = drawn(pitfalls.repeated_customers)
    shop = pitfall.table.customer_id % 40
    table = pitfall.table.assign(shop=shop.astype(str), t=shop % 2).drop(columns="customer_id")
    summary = fitted(Pitfall(table, pitfall.options, 0), features=["shop"]).summary()
    assert summary["cluster"] == ["shop"] and not summary["balance"]["predicts_arm"]


def test_the_balance_among_clusters_equals_a_test_of_their_sums(engine):
    from scipy.stats import chi2

    pitfall = drawn(pitfalls.sound_clustered_trial)
    table = pitfall.table.assign(z=pitfall.table.z.astype(str))
    excess = (table.t - table.t.mean()).groupby([table.z, table.customer_id]).sum()
    q = (excess.groupby("z").sum() ** 2 / (excess**2).groupby("z").sum()).sum()
    model = fitted(Pitfall(table, pitfall.options, 0), features="z", max_depth=0, engine=engine)
    assert model.summary()["balance"]["p_adjusted"] == pytest.approx(chi2.sf(q, 4))


def test_two_columns_that_could_be_the_product_are_named():
    pitfall, rng = drawn(pitfalls.pooled_products), np.random.default_rng(1)
    a, b = pitfall.table["product"], rng.integers(0, 4, len(pitfall.table))
    table = pitfall.table.assign(left=a // 2, right=(a + 1) // 2, other=b).drop(columns="product")
    with pytest.raises(InputError, match=r"steady inside each of '(left|right)', '(left|right)'"):
        fitted(Pitfall(table, pitfall.options, 0))


def test_no_segment_lacks_a_change_in_price(engine):
    """Where `x` is low, the price is the regular one and fewer units sell than the curve says."""
    table = drawn(pitfalls.prices_that_stand_still).table
    table = table.assign(y=np.where(table.x < 0.2, table.y // (1 + table["product"] % 2), table.y))
    options = pitfalls.ROLES | {"effect": "elasticity", "within": "product", "p_max": 1}
    model = fitted(Pitfall(table, options, 0), preset="paper", max_depth=2, engine=engine)
    assert all(s["effects"][0]["estimate"] for s in model.summary()["segments"])


LOGS = {
    "other_product_ids": ("uneven_matches", "withheld"),
    "missing_order_files": ("thin_day_visits", "corrected"),
    "guests": ("shared_id_visits", "corrected"),
}


@pytest.mark.parametrize("case", LOGS)
@pytest.mark.spark_as_drill
def test_a_fault_in_the_logs_is_left_out_or_withholds(engine, case):
    views, orders = logs = drawn(getattr(broken_logs, case))
    visits = broken_logs.visits_of(logs, engine=engine)
    summary = fitted(Pitfall(visits, {}, 0), max_depth=0, strata="").summary()
    assert LOGS[case] in outcomes(summary)
    is_kept = (views.user != "guest") & views.time.dt.date.isin(set(orders.time.dt.date))
    assert summary["rows"] == pytest.approx(is_kept.sum(), abs=3)  # but for a few repeated views


@pytest.mark.spark_as_drill
def test_a_store_in_the_logs_has_its_own_regular_price_and_witnesses(engine):
    rng = np.random.default_rng(0)
    (north, bought_north), (south, bought_south) = (broken_logs.sound_logs(rng) for _ in range(2))
    south = south.assign(store="south", user="s" + south.user)
    bought_south = bought_south.assign(store="south", user=south.user, paid=bought_south.paid + 5)
    orders = pd.concat([bought_north, bought_south]).drop(columns="regular")
    layout = {name: dict(table) for name, table in broken_logs.LAYOUT.items()}
    del layout["views"]["discounted"], layout["orders"]["original_price"]
    layout["orders"]["store"], layout["sessionize"] = "store", {"regular_price": "highest"}
    visits = broken_logs.visits_of((pd.concat([north, south]), orders), layout, engine)
    model = fitted(Pitfall(visits, {"unbought": "witness"}, 0), max_depth=0, score_model="tree")
    assert model.summary()["audit"]["discounted_lines"] == orders.discounted.sum()
    assert "store_id" in (visits.columns if engine == "spark" else visits.column_names)


@pytest.mark.parametrize(
    ("variant", "code"),
    [
        (stores.Variant(ratio=1.1, peak_days=3), "demand_peaks"),
        (stores.Variant(ratio=1.4, traffic=True), "traffic"),
    ],
    ids=["peaks", "traffic"],
)
@pytest.mark.spark_as_drill
def test_witnesses_correct_themselves(engine, variant, code):
    pitfall = defaults.store(variant, np.random.default_rng(0))
    summary = fitted(pitfall, max_depth=0, engine=engine).summary()
    assert (code, "corrected") in outcomes(summary)
    assert summary["overall"][0]["ci_low"] < pitfall.effect < summary["overall"][0]["ci_high"]


@pytest.mark.spark_as_drill
def test_traffic_withholds_net_gains_and_not_gross_ones(engine):
    pitfall = defaults.store(stores.Variant(ratio=1.4, traffic=True), np.random.default_rng(0))
    net = fitted(pitfall, max_depth=0, engine=engine).summary()
    assert net["decision"]["action"] == "cannot tell"
    assert net["decision"]["reason"] == "traffic_in_markets"
    gross = fitted(pitfall, max_depth=0, engine=engine, market="").summary()
    assert gross["decision"]["action"] == "treat"


def test_with_too_few_changes_the_lead_test_withholds():
    """The store opens on one day a week, so no change is dated to within three days."""
    variant = stores.Variant(visits=700_000, ratio=1.1, peak_days=7)
    pitfall = defaults.store(variant, np.random.default_rng(0))
    table = pitfall.table.to_pandas().query("time.dt.dayofweek == 2")
    summary = fitted(Pitfall(table, pitfall.options, 0), max_depth=0).summary()
    assert "near_changes" not in summary["instrument"]
    assert summary["decision"]["reason"] == "purchases_lead"


def test_the_docs_list_every_check():
    page = (ROOT / "docs" / "checks.md").read_text()
    stages = (own for name, own in vars(catalog).items() if name.startswith("ON_"))
    assert not {
        check.__name__ for stage in stages for check in stage if f"`{check.__name__}`" not in page
    }


def test_a_column_of_offers_is_not_taken_for_products():
    frame = sales().assign(price=lambda own: 1 - own.off)[["price", "mailed", "member", "y"]]
    options = {"treatment": "price", "outcome": "y", "features": "member", "effect": "elasticity"}
    summary = fitted(Pitfall(frame, options, 0), max_depth=0).summary()
    (expected,), _ = regression(frame.assign(visits=1.0), lambda rows: np.log(rows.price))
    assert summary["overall"][0]["estimate"] == pytest.approx(expected, rel=1e-4)
