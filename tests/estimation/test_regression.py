"""Controls and fixed effects, against statsmodels' and pyfixest's Poisson regressions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark import HORForest, HORTree, InputError
from hor_spark.estimation.score import solver
from tests.samples import found

ROLES = {"effect": "elasticity", "treatment": "price", "outcome": "units", "features": ["urban"]}


def sales(seed, rows=2_500):
    """Prices follow every other column, and so does demand."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {name: rng.integers(0, n, rows) for name, n in {"a": 5, "b": 4, "c": 9, "d": 3}.items()}
    ).assign(
        advert=rng.random(rows) < 0.2,
        heat=rng.normal(20, 8, rows),
        display=rng.choice(["aisle", "end", "till"], rows),
        urban=rng.integers(0, 2, rows),
        crew=rng.integers(0, 15, rows),
        shift=rng.integers(0, 12, rows),
    )
    table["advert"] = table.advert.astype(int)
    drive = 0.1 * (table.a - table.b) + np.sin(table.c) / 4 + table.advert + table.heat / 50
    drive += (table.display == "end") / 2 + 0.05 * table.a * table.d
    table["price"] = np.exp(rng.normal(1, 0.2, rows) - drive / 8)
    mean = 30 * np.exp(drive) * table.price**-2 * rng.lognormal(0, 0.3, rows)
    return table.assign(units=rng.poisson(mean), x=np.log(table.price))


def by_statsmodels(table, within, confounders):
    from statsmodels.api import GLM, families

    # A column that is also joined to another needs no dummies of its own.
    within = [
        own for own in within if not any(own in other.split("^") for other in set(within) - {own})
    ]
    groups = {f"g{i}": table.groupby(own.split("^")).ngroup() for i, own in enumerate(within)}
    terms = ["x", *confounders, *(f"C({name})" for name in groups)]
    design = smf.glm(f"units ~ {' + '.join(terms)}", table.assign(**groups)).data.orig_exog
    # With dummies that others determine, statsmodels' steps diverge on some processors.
    triangle, order = scipy.linalg.qr(design, mode="r", pivoting=True)
    independent = order[: (np.abs(np.diag(triangle)) > 1e-8).sum()]
    fitted = GLM(table.units, design.iloc[:, independent], family=families.Poisson())
    clusters = {"groups": table.groupby(["crew", "shift"]).ngroup(), "use_correction": False}
    result = fitted.fit(cov_type="cluster", cov_kwds=clusters, tol=1e-12)
    return result.params["x"], result.bse["x"]


def by_pyfixest(table, within, confounders):
    pyfixest = pytest.importorskip("pyfixest", reason="it is one of scripts/peers.txt")
    formula = f"units ~ {' + '.join(['x', *confounders])}" + f" | {' + '.join(within)}" * bool(
        within
    )
    table = table.assign(cluster=table.groupby(["crew", "shift"]).ngroup())
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    result = pyfixest.fepois(formula, table, {"CRV1": "cluster"}, ssc=plain, iwls_tol=1e-12)
    return result.coef()["x"], result.se()["x"]


@pytest.mark.parametrize(
    "oracle", [by_statsmodels, pytest.param(by_pyfixest, marks=pytest.mark.drill)]
)
@settings(max_examples=15)
@given(
    seed=st.integers(0, 1_000),
    within=st.lists(st.sampled_from(["a", "b", "c", "a^d", "b^c"]), max_size=3, unique=True),
    confounders=st.lists(st.sampled_from(["advert", "heat", "display"]), unique=True),
)
def test_estimates_and_clustered_errors_equal_a_poisson_regressions(
    oracle, seed, within, confounders
):
    table = sales(seed)
    options = {"within": within, "confounders": confounders, "cluster": "crew^shift"}
    model = HORTree(**ROLES, **options, max_depth=0, market="").fit(table.drop(columns="x"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimate, error = oracle(table, within, confounders)
    assert model.summary()["overall"][0]["estimate"] == pytest.approx(estimate, abs=2e-5)
    assert model.tree.nodes[0].variance(0) ** 0.5 == pytest.approx(error, rel=2e-3)


def test_the_orange_juice_has_its_textbook_elasticity(public_data):
    options = {"within": "store^product,week", "features": ["oz"], "max_depth": 0, "market": ""}
    for confounders, published in (("advert,deal", -3.27122), ("", -4.28831)):
        tree = HORTree(**ROLES | options, confounders=confounders)
        (effect,) = tree.fit(public_data / "orange-juice.csv.gz").summary()["overall"]
        assert effect["estimate"] == pytest.approx(published, abs=5e-6)


@pytest.mark.spark_as_drill
def test_each_segment_has_its_own_regression(engine):
    table = sales(0, 6_000)
    table["units"] = np.random.default_rng(0).poisson(
        table.units * table.price ** (-1.0 * table.urban)
    )
    options = {"within": ["a^d", "b", "c"], "confounders": ["advert", "heat", "display"]}
    model = HORTree(**ROLES, **options, corrected=False, market="", engine=engine).fit(table)
    expected = [by_statsmodels(rows, **options)[0] for _, rows in table.groupby("urban")]
    assert model.segments().estimate.tolist() == pytest.approx(expected, abs=2e-5)


def test_strata_are_a_fixed_effect_and_within_is_strata_for_an_odds_ratio():
    table = sales(1).assign(off=lambda t: 1 * (t.price < 2.4), many=lambda t: 1 * (t.units > 8))
    as_strata, as_within = (
        HORTree(**ROLES, **own, market="").fit(table).summary()["overall"][0]["estimate"]
        for own in ({"strata": "a,d", "within": "b"}, {"within": "b,a^d"})
    )
    assert as_strata == pytest.approx(as_within, abs=1e-5)
    roles = {"effect": "odds-ratio", "treatment": "off", "outcome": "many", "features": "urban"}
    assert found(HORTree(**roles, within="a^b").fit(table)) == found(
        HORTree(**roles, strata="a,b").fit(table)
    )


def test_a_confounder_that_the_fixed_effects_explain_changes_nothing():
    table = sales(2).assign(area=lambda t: t.a * 1.7 + t.c, twice=lambda t: 2 * t.heat, one=1.0)
    estimates = [
        HORTree(**ROLES, within="a,c", confounders=own, market="")
        .fit(table)
        .summary()["overall"][0]["estimate"]
        for own in ("heat", "heat,area,twice,one")
    ]
    assert estimates[1] == pytest.approx(estimates[0], abs=1e-5)


def test_a_confounder_that_is_the_price_is_refused_and_rows_without_one_are_counted():
    table = sales(3)
    with pytest.raises(InputError, match="must vary apart from x"):
        HORTree(**ROLES, confounders="x", within="").fit(table)
    gaps = table.assign(heat=table.heat.mask(table.index < 30))
    model = HORTree(**ROLES, confounders="heat", within="", max_depth=0).fit(gaps).summary()
    assert model["left_out"] == {"no heat": 30}
    assert model["overall"][0]["estimate"] == pytest.approx(
        by_statsmodels(table[30:], [], ["heat"])[0], abs=2e-5
    )


def test_nearly_collinear_effects_converge_or_say_that_they_did_not(monkeypatch):
    table, rng = sales(4, 4_000), np.random.default_rng(4)
    table["c"] = rng.integers(0, 40, len(table))
    table["b"] = (table.c + (rng.random(len(table)) < 0.03)) % 40
    table["a"] = (table.b + (rng.random(len(table)) < 0.03)) % 40
    table["units"] = rng.poisson(table.units * np.exp(np.sin(table.c / 6) - np.sin(table.a / 5)))
    tree = HORTree(**ROLES, within="a,b,c", confounders="advert", max_depth=0, market="")
    expected = by_statsmodels(table, ["a", "b", "c"], ["advert"])[0]
    assert tree.fit(table).summary()["overall"][0]["estimate"] == pytest.approx(expected, abs=1e-4)
    monkeypatch.setattr(solver, "_MOST_ROUNDS", 3)
    with pytest.raises(InputError, match="did not converge"):
        tree.fit(table)


def promoted(seed, rows=30_000):
    """Discounts go to slow products. They add 60% for members, and 10% for others."""
    rng = np.random.default_rng(seed)
    shelf, week, member = (
        rng.integers(0, 40, rows),
        rng.integers(0, 20, rows),
        rng.integers(0, 2, rows),
    )
    usual = (1 + shelf / 10) * (1 + week / 20)
    off = 1 * (rng.random(rows) < 0.7 - shelf / 70)
    lift = 1.1 + member / 2
    table = pd.DataFrame({"shelf": shelf, "week": week, "member": member, "off": off})
    return table.assign(units=rng.poisson(usual * lift**off)), usual, lift


@pytest.mark.parametrize("effect", ["profit", "difference"])
def test_a_profit_or_a_difference_within_groups_finds_the_true_gains(effect):
    table, usual, lift = promoted(0)
    prices = {"price": 10, "paid_price": 8, "unit_cost": 2} if effect == "profit" else {}
    truth = usual * (lift * 6 - 8) if prices else usual * (lift - 1)
    options = {"treatment": "off", "outcome": "units", "features": "member", "within": "shelf,week"}
    options |= {"effect": effect, "market": "", **prices}
    segments = HORTree(**options).fit(table).segments()
    by_member = pd.Series(truth).groupby(table.member).mean()
    assert (abs(segments.estimate - by_member) < segments.ci_high - segments.ci_low).all()
    assert segments.decision.tolist() == ["do not treat" if prices else "treat", "treat"]
    rows = HORForest(**options, trees=20).fit(table).transform(table, intervals=True)
    rows = rows.groupby("member").first()
    assert (abs(rows.hor_effect - by_member) < rows.hor_effect_high - rows.hor_effect_low).all()
    assert rows.hor_effect_high[0] < rows.hor_effect_low[1]


def test_advertising_is_taken_out_of_the_net_return():
    """Adverts come with discounts and bring new sales. The discounts only move sales."""
    rng = np.random.default_rng(0)
    week, product = np.indices((400, 6))
    depth = (rng.random(week.shape) < 0.2) * 0.2
    advert = 1 * (rng.random(week.shape) < 0.05 + 3 * depth)
    weights = (1 - depth) ** -3.0
    units = rng.poisson(6_000 * weights / weights.sum(axis=1, keepdims=True) + 800 * advert)
    columns = {
        "week": week,
        "product": product,
        "advert": advert,
        "units": units,
        "price": 2 * (1 - depth),
    }
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()}).assign(urban=0)
    nets = [
        HORTree(**ROLES, within="product,week", price=2, confounders=own)
        .fit(rows)
        .summary()["net"]["net"]
        for own, rows in (
            ("", table),
            ("advert", table),
            ("advert", table.astype({"advert": bool})),
        )
    ]
    assert nets[0]["ci_low"] > 1 and abs(nets[1]["estimate"]) < 0.1
    assert nets[2] == pytest.approx(nets[1])


def test_a_margin_alone_prices_an_outcome_that_is_money():
    table = promoted(1)[0].assign(spend=lambda t: 7.0 * t.units, bought=lambda t: 1 * (t.units > 2))
    roles = {"treatment": "off", "features": "member", "effect": "profit", "contact_cost": 0.3}
    short = HORTree(**roles, outcome="spend", margin=0.1, currency="$").fit(table)
    long = HORTree(**roles, outcome="spend", price=1, unit_cost=0.9).fit(table)
    assert short.segments().estimate.tolist() == pytest.approx(long.segments().estimate.tolist())
    assert "would raise profit by $" in str(short) and "at a cost of $" in str(short.policy())
    assert " EUR" in str(long.policy(currency="EUR"))
    with pytest.raises(InputError, match="margin needs price here"):
        HORTree(**roles, outcome="bought", margin=0.1).fit(table)
