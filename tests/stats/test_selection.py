"""The corrections for a search, against published values, quadrature and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from hor_spark.stats.equation import Estimate
from hor_spark.stats.selection import (
    adjusted_gap,
    dunnett,
    optimism_of_grouping,
    winners_bias,
    z_of,
)


@pytest.mark.parametrize(
    ("z", "optimism", "surplus"), [(3.9, 0.4, 0.15), (5, 0.37, 1.3), (3, 0, 1)]
)
def test_the_gap_is_the_mean_of_a_posterior_given_that_it_passed(z, optimism, surplus):
    observed = z - optimism
    bar = observed - surplus

    def moment(power):
        def weighted(gap):
            return (
                gap**power * norm.pdf(observed - gap) / (norm.cdf(gap - bar) + norm.cdf(-gap - bar))
            )

        return quad(weighted, -12, 14)[0]

    mean = moment(1) / moment(0)
    variance = moment(2) / moment(0) - mean**2
    expected = mean / z, variance + optimism / 2
    assert adjusted_gap(z, optimism, surplus) == pytest.approx(expected, rel=1e-4)


@given(st.floats(1e-6, 300), st.floats(0, 5), st.floats(-5, 300))
def test_a_gap_never_grows_and_its_variance_never_shrinks(z, optimism, surplus):
    kept, factor = adjusted_gap(z, optimism, surplus)
    assert 0 <= kept <= 1 <= factor < np.inf
    assert adjusted_gap(z, optimism, surplus + 1)[0] >= kept - 1e-9


def test_an_overwhelming_gap_is_left_as_it_is():
    assert adjusted_gap(40, 0, 37) == pytest.approx((1, 1), abs=1e-6)
    assert z_of(norm.logsf(60) + np.log(2)) == pytest.approx(60)


def test_the_optimism_of_grouping_is_about_what_sorting_noise_gives():
    rng, claimed, gaps = np.random.default_rng(0), [], []
    for noise in rng.normal(size=(300, 30)):
        right = noise > 0
        error = np.sqrt(1 / right.sum() + 1 / (~right).sum())
        gaps.append((noise[right].mean() - noise[~right].mean()) / error)
        claimed.append(optimism_of_grouping(Estimate(noise, np.ones(30)), right))
    assert np.mean(claimed) == pytest.approx(np.mean(gaps), rel=0.15)
    apart = Estimate(np.array([-9.0, -9, 9, 9, np.nan]), np.ones(5))
    assert optimism_of_grouping(apart, apart.value > 0) == pytest.approx(0, abs=1e-9)


def test_dunnetts_published_values():
    """His two-sided 5% values for equal arms, which one-sided 2.5% ones match to two decimals."""
    ours = [dunnett(arms, 0.5) for arms in (1, 2, 3, 5, 8)]
    assert ours == pytest.approx([1.96, 2.21, 2.35, 2.51, 2.65], abs=0.005)


def test_the_winners_bias_is_the_expected_maximum_of_a_tie_and_none_for_a_clear_one():
    assert winners_bias(np.zeros(2), np.eye(2)) == pytest.approx(np.pi**-0.5, abs=0.1)
    assert winners_bias(np.array([0.0, 20]), np.eye(2)) == 0
