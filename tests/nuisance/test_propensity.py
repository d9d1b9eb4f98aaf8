import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from hor_spark import InputError
from tests.samples import fit


def confounded(score, rows=30_000, arms=2):
    """`score` raises the chance of treatment and the outcome. The true difference is 1 per arm."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": generator.integers(0, 2, rows),
            "a": generator.normal(size=rows),
            "b": generator.choice(["p", "q", None], rows),
        }
    )
    t = generator.binomial(arms - 1, expit(score(frame)))
    return frame.assign(t=t, y=score(frame) + t + generator.normal(size=rows))


def adjusted(frame, **options):
    return fit(frame, effect="difference", confounders="a,b", max_depth=0, **options).summary()


SCORES = {
    "additive": lambda f: 0.5 * f.a + 0.6 * (f.b == "p") - 0.4 * f.b.isna(),
    "interaction": lambda f: np.sign(f.a) * np.where(f.b == "p", 0.8, -0.4),
}


@pytest.mark.parametrize(("shape", "arms"), [("additive", 2), ("additive", 3), ("interaction", 2)])
def test_weights_remove_confounding(shape, arms):
    frame = confounded(SCORES[shape], arms=arms)
    summary, raw = adjusted(frame), fit(frame, effect="difference").summary()
    for arm, (ours, naive) in enumerate(zip(summary["overall"], raw["overall"], strict=True), 1):
        assert abs(ours["estimate"] - arm) < 0.06 < 0.25 < naive["estimate"] - arm
    assert all(row["after"] < 0.05 for row in summary["weights"]["balance"])
    assert {check["code"] for check in summary["checks"]} <= {"outcome_adjusted"}
    assert "the same a, b" in summary["assumption"]


def test_overlap_and_balance_describe_the_data():
    frame = confounded(SCORES["additive"])
    report, truth = adjusted(frame)["weights"], expit(SCORES["additive"](frame))
    treated = report["overlap"][1]
    ours = [treated[f"propensity_{point}"] for point in ("low", "median", "high")]
    np.testing.assert_allclose(ours, truth.quantile([0.01, 0.5, 0.99]), atol=0.04)
    weights = 1 / truth[frame.t == 1]
    assert treated["effective_rows"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum(), rel=0.03
    )
    rank = frame.a.rank()
    gap = rank.groupby(frame.t).mean().diff()[1] / rank.std()
    assert report["balance"][0]["before"] == pytest.approx(gap, abs=0.005)


def test_rows_without_overlap_are_left_out():
    summary = adjusted(confounded(lambda f: 6 * f.a))
    assert summary["left_out"]["no overlap"] > 10_000 < summary["rows"]
    assert summary["overall"][0]["ci_low"] < 1 < summary["overall"][0]["ci_high"]


def test_a_small_sample_is_made_up_for_on_all_rows(monkeypatch):
    monkeypatch.setattr("hor_spark.nuisance.sample.SAMPLE_ROWS", 3_000)
    summary = adjusted(confounded(SCORES["additive"], rows=300_000))
    assert all(row["after"] < 0.003 for row in summary["weights"]["balance"])
    assert summary["overall"][0]["ci_low"] < 1 < summary["overall"][0]["ci_high"]


def test_a_table_of_counts_is_cross_fitted_by_its_rows():
    cells = pd.MultiIndex.from_product([[0, 1]] * 3, names=["z", "t", "y"]).to_frame(index=False)
    treated, rate = 0.2 + 0.6 * cells.z, 0.1 + 0.4 * cells.z + 0.1 * cells.t
    share = np.where(cells.t, treated, 1 - treated) * np.where(cells.y, rate, 1 - rate)
    table = cells.assign(n=(share * 10**7).round(), x=0)
    (effect,) = fit(table, count="n", confounders="z", effect="difference").summary()["overall"]
    assert effect["ci_low"] < 0.1 < effect["ci_high"] < 0.102


def test_confounders_keep_fine_bins_and_refuse_a_large_pool():
    frame = confounded(SCORES["additive"])
    assert adjusted(frame, max_bins=2)["overall"] == adjusted(frame)["overall"]
    with pytest.raises(InputError, match=r"too many values.*strata"):
        adjusted(frame.assign(b=(frame.index % 500).astype(str)))
