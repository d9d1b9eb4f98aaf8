"""The holdout, stability and the error bound."""

import math

import numpy as np
import pandas as pd
import pytest

from tests.samples import fit, flat, report, respond, two_groups


def test_a_holdout_keeps_the_two_parts_apart(engine):
    """Flipping a row changes the split's test or the intervals, never both."""
    frame = two_groups(np.repeat([0, 1], 300), high=3).reset_index(names="row")

    def summary(rows, **options):
        return fit(rows, holdout=0.3, id="row", max_depth=1, **options).summary()

    before = summary(frame, engine=engine)
    assert before["interval_kind"] == "holdout"
    assert sum(s["rows"] for s in before["segments"]) == 600
    assert sum(s["held_rows"] for s in before["segments"]) == before["holdout"]["held_rows"]
    assert before["holdout"]["held_rows"] == pytest.approx(180, abs=35)
    changes = set()
    for row in range(0, 600, 20):
        after = summary(frame.assign(y=frame.y ^ (frame.row == row)))
        changes.add((after["splits"] != before["splits"], after["overall"] != before["overall"]))
    assert changes == {(True, False), (False, True)}


def test_a_holdout_takes_whole_clusters_and_equal_rows_apart(caplog):
    frame = two_groups(np.repeat([0, 1], 3_500))
    held = fit(frame.assign(user=frame.index // 70), holdout=0.5, cluster="user").summary()[
        "holdout"
    ]
    assert held["held_rows"] % 70 == 0 and "Set id" not in caplog.text
    model = fit(frame, holdout=0.5)
    assert model.summary()["holdout"]["held_rows"] == pytest.approx(3_500, abs=170)
    assert "Set id" in caplog.text and "from a holdout" in report(model)


def test_stability_tells_a_real_split_from_noise():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.integers(0, 20, (20_000, 6))).add_prefix("x")
    frame = respond(
        frame.assign(t=generator.integers(0, 2, 20_000)), 1.0 * (frame.x0 > 11), generator
    )
    options = {"preset": "paper", "p_max": 0.5, "max_depth": 2}
    model = fit(frame, "all", stability=30, **options)
    real, *noise = (split["stability"] for split in model.summary()["splits"])
    assert (real["same_place"], real["anywhere"], real["cuts"][1]) == (1, 1, 11)
    assert noise and all(split["same_place"] < 0.7 for split in noise)
    assert model.summary()["segments"] == fit(frame, "all", **options).summary()["segments"]
    assert "30 refits" in report(model)


def test_the_error_bound_follows_the_papers_formula():
    frame = two_groups(np.repeat([0, 1, 1, 1], 2_000))
    bound = fit(frame).summary()["error_bound"]
    n, k, alpha = 8_000, 2_000, 0.25
    share = frame.groupby("x")[["t", "y"]].value_counts(normalize=True).min()
    f = 4.5 * math.sqrt(
        math.log(n / k) * (math.log(k) + 3 * math.log(math.log(n))) / math.log(1 / (1 - alpha))
    )
    assert bound["log_odds_ratio"] == pytest.approx(8 * f / (share * math.sqrt(k)))
    assert fit(frame, max_depth=0).summary()["error_bound"] is None


def test_min_difference_blocks_a_small_gap():
    frame = two_groups(np.repeat([0, 1], 2_000))  # the differences are 0 and 0.46
    for least, segments in ((0.35, 2), (0.55, 1)):
        assert (
            len(fit(frame, effect="difference", min_difference=least).summary()["segments"])
            == segments
        )


def test_resamples_leave_a_clustered_tree_as_it_is(engine):
    rows = two_groups([0] * 3_000 + [1] * 3_000).assign(user=np.arange(6_000) % 1_500)
    alone = fit(rows, cluster="user", engine=engine).summary()
    resampled = fit(rows, cluster="user", stability=4, engine=engine).summary()
    assert resampled["splits"][0].pop("stability")["same_place"] == 1
    assert resampled["splits"] == [pytest.approx(split) for split in alone["splits"]]
    for own, expected in zip(resampled["segments"], alone["segments"], strict=True):
        assert flat(own["effects"][0]) == pytest.approx(flat(expected["effects"][0]))
