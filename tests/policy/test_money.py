"""Gains from each row's own amounts, against statsmodels, naive sums and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import ttest_ind

from hor_spark import HORForest, HORTree, InputError, RobustHORTree, load, run
from scripts.studies.policies import ARMS, CONTACT, OPTIONS, Shop
from tests.policy.shops import HIDDEN_MARGINS, MONEY, ONLY_TEN_PAYS, exact, fitted, true_gain
from tests.samples import fit, in_sample

_RNG = np.random.default_rng(0)
ROWS = Shop.draw(_RNG, 24_000, visits_each=4).sample(_RNG)[0]
ROWS["w"] = _RNG.uniform(0.5, 2, len(ROWS))
ROWS["money"] = (ROWS.units * (ROWS.paid - ROWS.cost)).fillna(0) - CONTACT * (ROWS.arm != "none")


def gains(model):
    listed = in_sample(model).segments()
    return listed[["gain_estimate", "gain_ci_low", "gain_ci_high"]].to_numpy()


def shop(rows=ROWS, estimator=HORTree, **options):
    return estimator(**OPTIONS | {"max_depth": 0, "cluster": "", "confounders": ""} | options).fit(
        rows
    )


@pytest.mark.parametrize(
    "options", [{}, {"weight": "w"}, {"cluster": "user"}, {"strata": "category"}], ids=str
)
def test_gains_equal_a_regression_of_the_rows_money(options, engine):
    expected = []
    for arm in ARMS[1:]:
        two = ROWS[ROWS.arm.isin(["none", arm])].assign(t=1 * (ROWS.arm == arm))
        weights = two.w if "weight" in options else 1.0
        model = smf.wls("money ~ t" + " + category" * ("strata" in options), two, weights=weights)
        clusters = {"groups": two.user, "use_correction": False}
        found = (
            model.fit(cov_type="cluster", cov_kwds=clusters)
            if "cluster" in options
            else model.fit(cov_type="HC0")
        )
        expected.append([found.params.t, *found.conf_int().loc["t"]])
    assert gains(shop(engine=engine, **options)) == pytest.approx(np.array(expected), rel=1e-6)


def test_a_profit_is_welchs_difference_in_the_rows_money(engine):
    model = in_sample(shop(effect="profit", max_depth=1, engine=engine))
    scored = model.transform(ROWS)
    assert len(model.segments()) == 4
    for row in model.segments().itertuples():
        own = scored[scored.hor_segment == row.id]
        treated, control = (own.money[own.arm == arm] for arm in (row.arm, "none"))
        ends = ttest_ind(treated, control, equal_var=False).confidence_interval()
        expected = [treated.mean() - control.mean(), *ends]
        assert [row.gain_estimate, row.gain_ci_low, row.gain_ci_high] == pytest.approx(expected)
        given = (own.units * (own.price - own.paid)).fillna(0)[own.arm == row.arm]
        assert row.cost == pytest.approx(given.mean() + CONTACT)


def test_amounts_by_arm_as_keywords_flags_and_keys(cli, tmp_path):
    table, file = exact(ONLY_TEN_PAYS), tmp_path / "rows.csv"
    table.to_csv(file, index=False)
    truth = [true_gain(ONLY_TEN_PAYS, 10) - 0.1, true_gain(ONLY_TEN_PAYS, 20) - 0.3]
    by_arm = {"paid_price": {0: 100, 10: 90, 20.0: "paid"}, "contact_cost": {"10": 0.1, "20": 0.3}}
    assert gains(fitted(table, price=100, **by_arm))[:, 0] == pytest.approx(truth)
    columns = "--treatment t --outcome y --features x --count n --price 100 --unit-cost 60"
    flags = "--paid-price 10=90,20=paid --contact-cost 10=0.1,20=0.3"
    assert cli("fit", file, *columns.split(), *flags.split(), "--output", tmp_path / "out")[0] == 0
    assert gains(load(tmp_path / "out"))[:, 0] == pytest.approx(truth)
    (tmp_path / "run.toml").write_text(
        'source = "rows.csv"\nlayout = "table"\n[fit]\ntreatment = "t"\noutcome = "y"\n'
        'features = ["x"]\ncount = "n"\nprice = 100\nunit_cost = 60\neffect = "profit"\n'
        "paid_price = { 10 = 90, 20 = 80 }\ncontact_cost = { 10 = 0.1, 20 = 0.3 }\n"
    )
    assert gains(run(tmp_path / "run.toml"))[:, 0] == pytest.approx(truth)
    assert "paid_price is 90 for all 2 offers" in " ".join(
        fitted(table, paid_price=90).summary()["notes"]
    )
    assert "shows the same discount for all 2" in " ".join(
        fitted(table.assign(paid=90.0)).summary()["notes"]
    )


@pytest.mark.parametrize("effect", ["odds-ratio", "profit"])
def test_a_column_of_contact_costs_counts_on_unbought_rows_too(effect):
    rows = ROWS.assign(postage=np.where(ROWS.arm == "none", np.nan, 0.2 * ROWS.region))
    money = (
        (rows.money + CONTACT * (rows.arm != "none") - rows.postage.fillna(0))
        .groupby(rows.arm)
        .mean()
    )
    found = gains(shop(rows, contact_cost="postage", effect=effect))[:, 0]
    assert found == pytest.approx((money - money["none"])[list(ARMS[1:])].tolist())


def test_a_difference_takes_contact_costs_in_its_own_units():
    plain, net = (
        shop(
            price=None,
            paid_price=None,
            unit_cost=None,
            quantity=None,
            effect="difference",
            contact_cost=own,
        )
        for own in (None, 0.06)
    )
    assert gains(net) == pytest.approx(gains(plain) - 0.06, abs=1e-5)
    assert net.segments().break_even.tolist() == [0.06, 0.06]


def test_missing_amounts_are_counted_and_said():
    rows = ROWS.assign(cost=ROWS.cost.where(ROWS.region > 0))
    summary, lacking = shop(rows).summary(), int((ROWS.y * (ROWS.region == 0)).sum())
    assert summary["money"]["filled_in"] == {"unit_cost": lacking}
    assert f"{lacking:,} purchases have no unit cost" in summary["notes"][0]
    mostly = shop(ROWS.assign(cost=ROWS.cost.where(ROWS.region == 0))).summary()
    assert (summary["decision"]["reason"], mostly["decision"]["reason"]) == (
        None,
        "missing_amounts",
    )


@pytest.mark.parametrize("filler", [0.0, 55.0])
def test_what_unbought_rows_are_filled_with_has_no_part(filler):
    filled = ROWS.assign(price=ROWS.price.where(ROWS.y == 1)).fillna(filler)
    model = shop(filled)
    assert gains(model) == pytest.approx(gains(shop())) and "doubts" not in model.summary()


def test_a_missing_price_follows_from_what_was_paid():
    model = shop(ROWS.assign(price=ROWS.price.where(ROWS.region > 0)))
    assert gains(model) == pytest.approx(gains(shop())) and "doubts" not in model.summary()


def test_impossible_amounts_are_refused():
    with pytest.raises(InputError, match="look swapped"):
        shop(price=90, paid_price=100)
    with pytest.raises(InputError, match=r"unit_cost column 'cost' holds \d+ values such as -1"):
        shop(ROWS.assign(cost=ROWS.cost.where(ROWS.age > 30, -1)))
    with pytest.raises(InputError, match="cannot be negative"):
        shop(ROWS.assign(postage=-5), contact_cost="postage")


def test_larger_baskets_are_not_taken_for_dearer_items():
    table = exact(HIDDEN_MARGINS[:1]).assign(q=lambda t: 1 + t.t / 10)
    summary = fitted(table, quantity="q").summary()
    assert summary["decision"]["gain"]["estimate"] == pytest.approx(0.05 * (2 * 50 - 60))
    assert "differ" not in " ".join(summary["notes"])


def test_an_arm_without_purchases_is_not_taken_to_bring_exactly_nothing():
    table = exact([{"cost": 0.0, "rates": {0: 0.0, 10: 0.04}}], rows=100)
    assert fitted(table).summary()["decision"]["action"] == "cannot tell"


def hidden(table):
    return table.assign(t=(table.t > 0).astype(float).where(table.y == 1), z=table.t > 0)


@pytest.mark.parametrize("effect", ["risk-ratio", "profit"])
@pytest.mark.parametrize("mode", ["untargeted", "audit", "instrument"])
def test_every_kind_of_evidence_gives_the_true_gain(mode, effect, engine):
    table = hidden(exact(HIDDEN_MARGINS))
    options = {"untargeted": {"treated_share": 0.5}, "instrument": {"instrument": "z"}}.get(
        mode, {}
    )
    if mode == "audit":
        unbought = table[table.y == 0]
        audited = unbought.assign(t=1.0 * unbought.z, n=unbought.n // 10)
        table = pd.concat(
            [table.assign(n=table.n - audited.n.reindex(table.index, fill_value=0)), audited]
        )
    model = fitted(
        table,
        estimator=RobustHORTree,
        unbought=mode,
        effect=effect,
        contact_cost=0.07,
        engine=engine,
        **options,
    )
    decision = model.summary()["decision"]
    assert (decision["action"], decision["gain"]["estimate"]) == (
        "do not treat",
        pytest.approx(-0.5, 1e-4),
    )
    assert decision["cost"] == pytest.approx(0.085 * 10 + 0.07, 1e-4)
    evaluated = model.evaluate(table)
    assert (evaluated["qini"] is None) == ((mode, effect) == ("instrument", "profit"))
    against = evaluated["policy"]["against_everybody"]
    assert against["estimate"] == pytest.approx(0.5, 1e-4)
    assert against["ci_high"] == pytest.approx(-decision["gain"]["ci_low"], 1e-2)


def test_a_probability_of_treatment_shares_out_the_money():
    table = exact([{"cost": 40.0, "rates": {0: 0.05, 10: 0.08}}]).assign(
        t=lambda t: 0.2 + 0.06 * t.t, paid=90.0
    )
    treated, control = (
        np.average(table.y, weights=table.n * own) for own in (table.t, 1 - table.t)
    )
    assert gains(fitted(table, probabilities=True))[0, 0] == pytest.approx(
        50 * treated - 60 * control
    )


def test_ranges_take_the_untreated_purchases_own_margins():
    table = hidden(exact(HIDDEN_MARGINS)).assign(score=0.6)
    options = {"estimator": RobustHORTree, "score_column": "score", "share": 0.4906}
    decision = fitted(table, **options).summary()["decision"]
    assert decision["break_even"] == pytest.approx(36 / ((5 * 50 + 12 * 2) / 17))
    assert decision["action"] == "do not treat"


@pytest.mark.parametrize("arms", [(0, 10), (0, 10, 20)], ids=len)
def test_within_compares_money_inside_each_product(arms, engine):
    """Discounts go mostly to the products that sell well anyway, and have the thinner margins."""
    lifts = [{0: 1, 10: 1.5, 20: 1.8}] * 2
    kinds = [
        {"item": item, "cost": cost, "rates": {arm: base * lifts[item][arm] for arm in arms}}
        for item, (cost, base) in enumerate([(30.0, 0.02), (70.0, 0.1)])
    ]
    table = exact(kinds)
    share = np.where((table.t > 0) == (table["item"] == 1), 0.8, 0.2) / np.where(
        table.t > 0, len(arms) - 1, 1
    )
    model = fitted(table.assign(n=np.rint(table.n * share)), within="item", engine=engine)
    assert gains(model)[:, 0] == pytest.approx([true_gain(kinds, arm) for arm in arms[1:]], 1e-3)


def test_a_forests_rows_have_their_own_gains(spark):
    kinds = [
        {"x": x, "cost": cost, "rates": {0: 0.1, 10: 0.16, 20: 0.17}}
        for x, cost in enumerate((30.0, 85.0))
    ]
    table = exact(kinds, rows=4_000)
    rows = table.loc[table.index.repeat(table.n)].reset_index(drop=True).reset_index()
    forests = [
        fit(rows, estimator=HORForest, trees=20, id="index", engine=e, **MONEY)
        for e in ("local", "spark")
    ]
    assert forests[0].to_json() == forests[1].to_json()
    scored = forests[0].transform(rows[["x"]].drop_duplicates(), actions=True)
    assert scored.hor_action.tolist() == ["treat", "do not treat"] and set(scored.hor_arm) == {"10"}
    truth = [true_gain([kind], 10) for kind in kinds]
    assert (scored.hor_gain_low < truth).all() and (scored.hor_gain_high > truth).all()
    on_spark = forests[0].transform(spark.createDataFrame(scored[["x"]]), actions=True).toPandas()
    on_spark["hor_reason"] = on_spark.hor_reason.astype(scored.hor_reason.dtype)  # all null
    pd.testing.assert_frame_equal(on_spark, scored.reset_index(drop=True))


def test_new_data_without_the_price_columns_is_valued_at_mean_prices():
    table = exact(HIDDEN_MARGINS)
    found = fitted(table, contact_cost=0.07).evaluate(table.drop(columns=["paid", "cost"]))
    assert found["policy"]["against_everybody"]["estimate"] == pytest.approx(0.5)
    assert "use the model's average prices" in found["notes"][-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paid_price": {"10": 9}}, "no value for '20'"),
        ({"contact_cost": {"10": 1, "20": 1, "30": 1}}, "names '30', which is not one of the arms"),
        ({"contact_cost": {"10": 1, "20": -1}}, "negative"),
        ({"price": None}, "contact_cost needs price"),
        ({"goal": "lower"}, "is for a harm"),
        ({"quantity": "nowhere"}, "no column 'nowhere'"),
        ({"effect": "profit", "price": None}, "needs price"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        shop(**options)
