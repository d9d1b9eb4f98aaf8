import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ks_2samp

from hor_spark.designs.ambiguous.scenarios import ScoreBins, sample_scenarios
from hor_spark.engine.block import SCORE_STEPS, score_steps


def score_bins(scores, most=256):
    return ScoreBins.from_counts(np.bincount(score_steps(scores), minlength=SCORE_STEPS + 1), most)


def one_by_one(cap, generator):
    """The paper's sampler as it is printed."""
    t = np.full(len(cap), np.nan)
    for i in generator.permutation(len(cap)):
        low, high = np.nanmax(np.r_[0, t[:i]]), np.nanmin(np.r_[1, t[i + 1 :]])
        t[i] = generator.uniform(low, min(high, cap[i]))
    return t


def test_treated_share_on_beta_scores():
    scores = np.random.default_rng(0).beta(3.2, 1.9, 200_000)
    bins = score_bins(scores)
    scenarios = sample_scenarios(bins.cap, 4_000, seed=0)
    shares = scenarios @ bins.mass
    assert shares.mean() == pytest.approx(0.345, abs=0.02)
    assert shares.std() == pytest.approx(0.127, abs=0.01)
    assert len(bins.mass) == 256
    assert np.abs(bins.mass * 256 - 1).max() < 0.05
    assert (np.diff(scenarios) >= 0).all()
    assert (scenarios <= bins.cap).all()


def test_draws_follow_the_papers_sampler():
    cap, generator = np.linspace(0.1, 0.9, 9), np.random.default_rng(0)
    theirs = np.array([one_by_one(cap, generator) for _ in range(3_000)])
    ours = sample_scenarios(cap, 3_000, seed=1)
    assert ks_2samp(ours, theirs).pvalue.min() > 0.01 / len(cap)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=60), st.integers(1, 20), st.integers(0, 99))
def test_scenarios_are_monotone_and_under_their_bins_mean_score(scores, most, seed):
    scores = np.array(scores)
    bins = score_bins(scores, most)
    of_row = bins.of_step[score_steps(scores)]
    means = np.bincount(of_row, scores) / np.bincount(of_row)
    scenarios = sample_scenarios(bins.cap, 20, seed)
    assert scenarios.shape[1] == len(means) <= most
    assert (np.diff(scenarios) >= 0).all()
    assert ((scenarios >= 0) & (scenarios <= means + 1e-12)).all()
