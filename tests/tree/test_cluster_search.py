"""The search among clusters: a runner-up may win, and its tests equal those made row by row."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from tests.samples import fit, found


def shops(seed=0, shops=240, rows=24_000):
    """Each shop has an effect of its own, and those of an odd `kind` a larger one."""
    rng = np.random.default_rng(seed)
    shop, t = rng.integers(0, shops, rows), rng.integers(0, 2, rows)
    lift = 0.12 * (shop % 4 % 2) + rng.normal(0, 0.1, shops)[shop]
    y = 1 + lift * t + rng.normal(0, 0.5, rows)
    return pd.DataFrame({"shop": shop, "kind": (shop % 4).astype(str), "t": t, "y": y})


def test_a_large_products_noise_does_not_hide_a_true_split(engine):
    """One product holds a third of the rows, and responds far more. Members truly respond more."""
    rng, rows = np.random.default_rng(0), 60_000
    item = np.where(rng.random(rows) < 1 / 3, 0, rng.integers(1, 400, rows))
    frame = pd.DataFrame({"item": item, "own_brand": item == 0, "member": rng.integers(0, 2, rows)})
    t = rng.integers(0, 2, rows)
    frame = frame.assign(
        t=t, y=rng.random(rows) < 0.1 + t * (0.5 * (item == 0) + 0.1 * frame.member)
    )
    options = {"features": ["own_brand", "member"], "cluster": "item", "max_depth": 1}
    searched = fit(frame, **options, engine=engine).summary()
    as_if_independent = fit(frame, **options | {"cluster": None}).summary()
    assert [split["feature"] for split in searched["splits"]] == ["member"]
    assert [split["feature"] for split in as_if_independent["splits"]] == ["own_brand"]
    # Tempering is for the search alone.
    counts = frame[frame.member == 1].groupby(["t", "y"]).size() + 0.5
    odds = counts.unstack()[True] / counts.unstack()[False]
    assert searched["segments"][1]["effects"][0]["estimate"] == pytest.approx(odds[1] / odds[0])


def test_categories_are_tested_by_their_clusters_residuals():
    frame = shops()
    summary = fit(frame, ["kind"], effect="difference", cluster="shop", max_depth=1).summary()
    spread = frame.groupby("t").y.var()

    def q(common):
        total = 0
        for _, own in frame.groupby("kind"):
            by_arm = own.groupby("t").y
            size, mean = by_arm.transform("size"), by_arm.transform("mean")
            gap = by_arm.mean().diff()[1] - common
            parts = by_arm.var(ddof=0) / by_arm.size()
            residual = (2 * own.t - 1) * (own.y - mean) + gap * own.t.map(parts / parts.sum())
            plain = (np.maximum(by_arm.var(), spread) / by_arm.size()).sum()
            total += gap**2 / max(((residual / size).groupby(own.shop).sum() ** 2).sum(), plain)
        return total

    (split,) = summary["splits"]
    assert {split["left"], split["right"]} == {"kind in {0, 2}", "kind in {1, 3}"}
    # The cut's own Q may only add to the evidence, and is at most the clustered Wald Q.
    least = minimize_scalar(q, bounds=(-1, 1)).fun
    assert chi2.sf(max(least, split["q"]), 3) * 0.999 <= split["p_adjusted"]
    assert split["p_adjusted"] <= chi2.sf(least, 3) * 1.001


def test_the_cuts_of_one_pass_do_not_disturb_each_other(monkeypatch):
    frame = shops()
    odd = frame.kind.astype(int) % 2
    noise = np.random.default_rng(1).normal(0, 0.4, (4, len(frame)))
    frame = frame.assign(**{f"x{j}": odd + own for j, own in enumerate(noise)})
    options = {"features": ["x0", "x1", "x2", "x3"], "effect": "difference", "cluster": "shop"}
    together = found(fit(frame, **options))["splits"]
    monkeypatch.setattr("hor_spark.tree.cluster_test._CUTS_AT_ONCE", 1)
    assert together and found(fit(frame, **options))["splits"] == list(map(pytest.approx, together))
