"""A node's stored covariance, and the figures that are made of it."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hor_spark import HORTree


def trial(seed, rows, arms=3, lift=0.0):
    rng = np.random.default_rng(seed)
    arm, shop = rng.integers(0, arms, rows), rng.integers(0, 8, rows)
    spend = rng.normal((1 + lift) * arm, 1 + arm)
    return pd.DataFrame({"arm": arm, "shop": shop, "x": 0, "spend": spend, "y": spend > 1})


def fitted(rows, **options):
    options = {"outcome": "spend", "effect": "difference", "max_depth": 0} | options
    return HORTree(treatment="arm", features="x", **options).fit(rows)


def root_of(model):
    return json.loads(model.to_json())["nodes"][0]


def test_differences_have_the_covariance_of_a_regression(engine):
    rows = trial(0, 600)
    expected = smf.ols("spend ~ C(arm)", rows).fit(cov_type="HC2").cov_params().iloc[1:, 1:]
    np.testing.assert_allclose(root_of(fitted(rows, engine=engine))["covariance"], expected)


def test_log_odds_ratios_have_the_covariance_of_a_logit(engine):
    rows = trial(1, 3_000).astype({"y": int})
    expected = smf.logit("y ~ C(arm)", rows).fit(disp=0).cov_params().iloc[1:, 1:]
    model = fitted(rows, outcome="y", effect="odds-ratio", continuity=0, engine=engine)
    np.testing.assert_allclose(root_of(model)["covariance"], expected, rtol=1e-6)


def test_few_clusters_give_the_variance_and_the_degrees_of_freedom_behind_the_interval():
    root = root_of(fitted(trial(2, 2_000, arms=2), cluster="shop"))
    ((variance,),), (effect,) = root["covariance"], root["effects"]
    expected = stats.t.interval(0.95, effect["df"], effect["interval"]["estimate"], variance**0.5)
    assert effect["df"] < 8
    assert (effect["interval"]["ci_low"], effect["interval"]["ci_high"]) == pytest.approx(expected)


def test_drift_in_small_samples_is_welchs_test():
    then, now = trial(3, 16, arms=2), trial(4, 16, arms=2, lift=3.0)
    groups = pd.concat(
        [rows.groupby("arm").spend.agg(["mean", "sem", "size"]) for rows in (then, now)]
    )
    variances = groups["sem"] ** 2
    df = variances.sum() ** 2 / (variances**2 / (groups["size"] - 1)).sum()
    t = groups["mean"] @ [1, -1, -1, 1] / variances.sum() ** 0.5
    (segment,) = fitted(then).evaluate(now)["segments"]
    assert segment["effects"][0]["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), df))
