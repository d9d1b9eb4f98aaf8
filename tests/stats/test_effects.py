"""Whole fits against statsmodels and SciPy, for every effect and kind of variance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import ttest_ind
from statsmodels.stats.contingency_tables import StratifiedTable, Table2x2

from tests.samples import effect_named, fit, in_sample

EFFECTS = ["odds-ratio", "risk-ratio", "difference"]
FAMILIES = {"odds-ratio": sm.families.Binomial, "risk-ratio": sm.families.Poisson}
pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")


def visits(seed=0, rows=12_000, arms=2):
    generator = np.random.default_rng(seed)
    user, item = generator.integers(0, 900, rows), generator.integers(0, 400, rows)
    x, store = generator.integers(0, 2, rows), generator.integers(0, 7, rows)
    t = (generator.integers(0, arms, 400)[item] + (generator.random(rows) < 0.05 * store)) % arms
    habit = generator.normal(size=900)[user] + generator.normal(0, 0.5, 400)[item]
    y = generator.binomial(1, expit(-1.5 + 0.1 * store + habit + (t > 0) * (0.2 + x * t)))
    columns = {"user": user, "item": item, "x": x, "store": store, "t": t, "y": y}
    spend = y * generator.lognormal(1, 0.5, rows)
    return pd.DataFrame(columns | {"w": generator.lognormal(0, 0.6, rows), "spend": spend})


def fitted(frame, effect, **options):
    exact = {} if effect == "difference" else {"continuity": 0}
    return in_sample(fit(frame, effect=effect, max_depth=1, **exact, **options)).summary()


def outcome_for(frame, effect):
    return frame.assign(y=frame.spend) if effect == "difference" else frame


def regression(frame, effect, formula, weight=None, cluster=None):
    errors = {"cov_type": "HC0"}
    if cluster:
        groups = frame[cluster.split(",")].to_numpy().squeeze()
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    family = FAMILIES.get(effect, sm.families.Gaussian)()
    weights = frame[weight] if weight else None
    return smf.glm(formula, frame, family=family, var_weights=weights).fit(**errors, tol=1e-12)


def ends(effect):
    return [effect[key] for key in ("estimate", "ci_low", "ci_high")]


def assert_equals(effects, result, effect):
    for own in effects:
        name = f"C(t)[T.{own['arm']}]"
        expected = np.array([result.params[name], *result.conf_int().loc[name]])
        expected = expected if effect == "difference" else np.exp(expected)
        np.testing.assert_allclose(ends(own), expected, rtol=1e-7)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(
    "options",
    [{"weight": "w"}, {"cluster": "item"}, {"cluster": "user,item", "weight": "w"}],
    ids=str,
)
def test_weights_and_clusters_equal_a_regressions_sandwich(engine, effect, options):
    frame = outcome_for(visits(arms=3), effect)
    summary = fitted(frame, effect, engine=engine, **options)
    assert_equals(summary["overall"], regression(frame, effect, "y ~ C(t)", **options), effect)
    for segment, (_, rows) in zip(summary["segments"], frame.groupby("x"), strict=True):
        assert_equals(segment["effects"], regression(rows, effect, "y ~ C(t)", **options), effect)


@pytest.mark.parametrize("effect", ["odds-ratio", "risk-ratio"])
@pytest.mark.parametrize("cluster", [None, "user", "user,item"])
@pytest.mark.parametrize("arms", [2, 4])
def test_a_splits_q_is_the_wald_test_of_its_interaction(effect, cluster, arms):
    frame = visits(arms=arms)
    (split,) = fitted(frame, effect, arms="any", cluster=cluster)["splits"]
    result = regression(frame, effect, "y ~ C(t) * x", cluster=cluster)
    test = result.wald_test(np.eye(2 * arms)[1 - arms :], scalar=True)
    np.testing.assert_allclose([split["q"], split["p_value"]], [test.statistic, test.pvalue], 1e-6)


def test_a_risk_ratio_and_its_rates(engine):
    frame = visits()
    (effect,) = fitted(frame, "risk-ratio", engine=engine)["overall"]
    table = Table2x2(pd.crosstab(frame.t, frame.y).to_numpy()[::-1, ::-1])
    np.testing.assert_allclose(ends(effect), [table.riskratio, *table.riskratio_confint()])
    rates = effect["control_rate"], effect["treated_rate"]
    np.testing.assert_allclose(rates, frame.groupby("t").y.mean())


@pytest.mark.parametrize(("shift", "outlier"), [(0, 0), (1e9, 0), (-50, 0), (0, 1e9)])
def test_a_difference_equals_welchs(engine, shift, outlier):
    frame = visits(rows=3_000)
    frame = frame.assign(y=frame.spend + shift + 20 * frame.t * frame.x)
    frame.loc[frame.index[frame.x == 1][0], "y"] += outlier
    rule = {"preset": "paper", "p_max": 1}
    segment = fitted(frame, "difference", engine=engine, **rule)["segments"][0]
    treated, control = (frame.y[(frame.x == 0) & (frame.t == t)] - shift for t in (1, 0))
    interval = ttest_ind(treated, control, equal_var=False).confidence_interval()
    expected = [treated.mean() - control.mean(), *interval]
    np.testing.assert_allclose(ends(segment["effects"][0]), expected, rtol=1e-7)
    assert segment["effects"][0]["control_rate"] == pytest.approx(control.mean() + shift)


def test_strata_equal_mantel_haenszel(engine):
    frame = visits(arms=3)
    odds, risks = (fitted(frame, e, strata="store", engine=engine) for e in EFFECTS[:2])
    for segment, (_, rows) in enumerate(frame.groupby("x")):
        for arm in (1, 2):
            by_store = [
                pd.crosstab(s.t, s.y).loc[[arm, 0], [1, 0]] for _, s in rows.groupby("store")
            ]
            pooled = StratifiedTable([table.to_numpy() for table in by_store])
            ours = [found["segments"][segment]["effects"][arm - 1] for found in (odds, risks)]
            expected = [pooled.oddsratio_pooled, *pooled.oddsratio_pooled_confint()]
            np.testing.assert_allclose(ends(ours[0]), expected)
            assert ours[1]["estimate"] == pytest.approx(pooled.riskratio_pooled)
            assert ours[1]["estimate"] == pytest.approx(
                ours[1]["treated_rate"] / ours[1]["control_rate"]
            )


def test_a_stratified_difference_equals_a_regression_with_intercepts():
    frame, options = outcome_for(visits(), "difference"), {"weight": "w", "cluster": "user"}
    result = regression(frame, "difference", "y ~ C(t) + C(store)", **options)
    assert_equals(
        fitted(frame, "difference", strata="store", **options)["overall"], result, "difference"
    )


@pytest.mark.parametrize("name", EFFECTS[:2])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.simulations
def test_pooled_variances_match_a_simulation(name, weighted):
    """Many small strata, where a wrong formula would show."""
    generator = np.random.default_rng(0)
    base, size = generator.uniform(0.1, 0.4, (60, 1)), generator.integers(4, 30, (60, 2))
    treated = 2 * base if name == "risk-ratio" else 2 * base / (1 + base)
    bought = generator.binomial(size, np.hstack([base, treated]), (5_000, 60, 2))
    cells = np.stack([size - bought, bought], axis=-1)[..., None].astype(float)
    if weighted:
        cells = cells * generator.uniform(0.5, 3, (60, 2, 1, 1)) ** np.arange(3)
    found = effect_named(name, 0.5, weighted).estimate(cells)
    assert found.value.mean() == pytest.approx(np.log(2), abs=0.02)
    assert found.variance.mean() == pytest.approx(found.value.var(), rel=0.08)


@given(st.sampled_from(EFFECTS), st.integers(1, 4), st.integers(0, 10**6))
def test_gradients_equal_finite_differences(name, strata, seed):
    effect, generator = effect_named(name), np.random.default_rng(seed)
    cells = generator.uniform(5, 50, (strata, 3, 2, len(effect.moments)))
    sums = effect.sums(cells)
    step = generator.normal(0, 1e-5, sums.shape)
    change = (effect.point(sums + step) - effect.point(sums - step)) / 2
    predicted = np.tensordot(effect.gradient(cells), step, 4)
    np.testing.assert_allclose(predicted, change, atol=1e-13, rtol=1e-6)


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("strata", [None, "store"])
def test_the_weights_unit_does_not_matter(effect, strata):
    frame = visits(rows=400)
    small, large = (
        fit(frame.assign(w=frame.w * unit), weight="w", effect=effect, strata=strata).summary()
        for unit in (1e-9, 1e9)
    )
    np.testing.assert_allclose(ends(small["overall"][0]), ends(large["overall"][0]))


def test_few_clusters_widen_the_interval_and_say_so():
    frame = visits()
    summary = fitted(frame, "odds-ratio", cluster="store")
    narrow = np.exp(regression(frame, "odds-ratio", "y ~ t", cluster="store").conf_int().loc["t"])
    (effect,) = summary["overall"]
    assert effect["few_clusters"] and "A few large customers" in summary["notes"][0]
    assert effect["ci_low"] < narrow[0] < narrow[1] < effect["ci_high"]
    two = fit(frame.assign(city=frame.t), cluster="city").summary()
    assert (two["overall"][0]["ci_low"], two["splits"]) == (None, [])
