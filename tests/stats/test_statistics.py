import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.meta_analysis import combine_effects

from hor_spark.estimation.tables.ratios import OddsRatio
from hor_spark.stats.cells import from_counts
from hor_spark.stats.equation import Estimate
from hor_spark.stats.heterogeneity import cochran
from hor_spark.stats.pvalues import cut_steps, log_chi2_tail, log_max_tail


def test_the_papers_jd_table():
    estimate = OddsRatio().estimate(from_counts([[218_069, 16_399], [305_751, 25_785]]))
    assert np.exp([estimate.value, *estimate.interval()]).round(2).ravel().tolist() == [
        1.12,
        1.10,
        1.14,
    ]


@given(st.lists(st.integers(1, 10**12), min_size=4, max_size=4))
def test_odds_ratio_equals_statsmodels(cells):
    table = np.reshape(cells, (2, 2)).astype(float)
    estimate = OddsRatio(continuity=0).estimate(from_counts(table))
    np.testing.assert_allclose(
        np.ravel(estimate.interval()), Table2x2(table).log_oddsratio_confint(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("table", "continuity"),
    [([[5, 3], [0, 0]], 0.5), ([[0, 0], [5, 3]], 0.5), ([[5, 0], [5, 3]], 0)],
)
def test_not_estimable(table, continuity):
    assert np.isnan(OddsRatio(continuity).estimate(from_counts(table))).all()


def test_cochran_equals_statsmodels_and_skips_unknown_groups():
    value, variance = np.array([0.1, 0.9, -0.4, 0.3]), np.array([0.02, 0.05, 0.01, 0.2])
    ours = cochran(Estimate(np.append(value, np.nan), np.append(variance, np.nan)))
    theirs = combine_effects(value, variance, method_re="dl")
    np.testing.assert_allclose(
        [ours.q, ours.df, ours.pooled.value, ours.between],
        [theirs.q, 3, theirs.mean_effect_fe, theirs.tau2],
    )


@pytest.mark.parametrize("df", [1, 4, 63, 255])
@pytest.mark.parametrize("q", [0.0, 3.84, 300, 1_300, 1_400, 2_500, 1e7])
def test_chi2_tail_equals_arbitrary_precision(q, df):
    exact = mpmath.log(mpmath.gammainc(mpmath.mpf(df) / 2, q / 2, regularized=True))
    assert log_chi2_tail(q, df) == pytest.approx(float(exact), abs=1e-4)


@pytest.mark.parametrize("b", [0.5, 3, 12, 29.9, 30.1, 45, 2_000])
def test_hunter_worsley_equals_arbitrary_precision(b):
    steps = np.array([0.004, 0.1, 0.6])

    def owen(a):
        points = [0, min(a, 1 / b), min(a, 10 / b), a]
        integral = mpmath.quad(lambda x: mpmath.exp(-((b * x) ** 2) / 2) / (1 + x**2), points)
        return integral * mpmath.exp(-(mpmath.mpf(b) ** 2) / 2) / (2 * mpmath.pi)

    exact = mpmath.log(mpmath.erfc(b / mpmath.sqrt(2)) + 4 * sum(map(owen, steps)))
    assert log_max_tail(b**2, steps) == pytest.approx(float(exact), abs=2e-3)


def test_hunter_worsley_bounds_a_simulated_maximum_closely():
    walks = np.random.default_rng(0).normal(size=(200_000, 32)).cumsum(axis=1)
    u = np.arange(1, 32) / 32
    q = (walks[:, :-1] - u * walks[:, -1:]) ** 2 / (32 * u * (1 - u))
    simulated = (q.max(axis=1) >= 11).mean()
    assert simulated < np.exp(log_max_tail(11.0, cut_steps(u))) < 1.4 * simulated


def test_inadmissible_cuts_are_stepped_over():
    steps = cut_steps(np.array([np.nan, 0.2, np.nan, 0.5, np.nan]))
    np.testing.assert_allclose(steps, [0, 0, np.sqrt(0.5 / 1.5), 0])  # ρ = 1/2
