"""The user's own instrument, against closed forms, the oracle and a known truth."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import GLM, WLS
from statsmodels.genmod.families import Poisson
from statsmodels.stats.contingency_tables import StratifiedTable

from hor_spark import InputError, RobustHORTree
from tests.designs import oracle
from tests.designs.oracle import figures
from tests.samples import found


def ab_test(rows=20_000, seed=0):
    """One arm gets a discount at the checkout in 80%, the other in 10%. R is 1.2 or 2.4."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            name: rng.integers(0, top, rows)
            for name, top in {"x": 2, "z": 2, "shop": 60, "week": 8}.items()
        }
    )
    t = rng.random(rows) < np.where(frame.z, 0.8, 0.1)
    y = rng.random(rows) < 0.15 * np.where(t, 1.2 + 1.2 * frame.x, 1)
    return frame.assign(t=np.where(y, t, np.nan), y=y.astype(int))


def fit(data, **options):
    columns = {"treatment": "t", "outcome": "y", "features": ["x"], "instrument": "z"}
    return RobustHORTree(unbought="instrument", **columns | options).fit(data)


ROWS = ab_test()


def test_two_arms_give_the_ratio_of_their_changes_in_purchases(engine):
    summary = fit(ROWS, engine=engine).summary()
    assert summary["effect"] == "risk-ratio" and summary["checks"] == []
    for segment, (_, own) in zip(summary["segments"], ROWS.groupby("x"), strict=True):
        gained, lost = ((own.t == t).groupby(own.z).mean().diff()[1] for t in (1, 0))
        assert segment["effects"][0]["plain"]["estimate"] == pytest.approx(-gained / lost, rel=1e-5)


@pytest.mark.parametrize("within", [[], ["shop"], ["shop", "week"]], ids=str)
def test_within_and_cluster_equal_the_oracle(within, engine):
    rows = ROWS.assign(z=ROWS.z + ROWS.shop % 3 / 4)
    summary = fit(rows, within=within, cluster="shop", max_depth=0, engine=engine).summary()
    expected = oracle.estimate(rows, oracle.centred(rows, rows.z, within), "shop")
    assert figures(summary["overall"][0]) == pytest.approx(expected.figures, rel=1e-5)


def test_shops_that_are_nearly_confounded_with_weeks_are_absorbed_in_full():
    """The expected ratio solves the equation with dummy regressions in place of rounds."""
    rng = np.random.default_rng(0)
    shop = rng.integers(0, 30, 40_000)
    week = shop + rng.integers(0, 3, len(shop))
    z = rng.random(len(shop)) < 0.2 + 0.02 * shop
    t = z & (rng.random(len(shop)) < 0.8)
    y = rng.random(len(shop)) < 0.05 * np.exp(shop / 30) * 1.6**t
    rows = pd.DataFrame({"shop": shop, "week": week, "z": z * 1, "y": y * 1, "x": 0})
    rows["t"] = np.where(y, t, np.nan)
    cells = rows.assign(n=1, full=y & ~t, cut=y & t).groupby(["shop", "week", "z"]).sum()
    cells, ratio = cells.reset_index(), 1.0
    dummies = pd.get_dummies(cells[["shop", "week"]].astype(str), dtype=float).iloc[:, 1:]
    for _ in range(5):
        at_full_price = cells.full + cells.cut / ratio
        baseline = GLM(at_full_price, dummies, Poisson(), exposure=cells.n).fit().mu
        centred = WLS(cells.z, dummies, baseline).fit().resid
        ratio = -(centred @ cells.cut) / (centred @ cells.full)
    (effect,) = fit(rows, within="shop,week", max_depth=0).summary()["overall"]
    assert effect["estimate"] == pytest.approx(ratio, rel=2e-5)


def test_rows_that_no_purchase_pins_down_do_not_widen_the_interval():
    """Six rows to a shop, in a chain of weeks. Clusters of one row give the variance exactly."""
    rng = np.random.default_rng(0)
    shop, z = rng.integers(0, 300, 1_800), rng.integers(0, 2, 1_800)
    t = z * (rng.random(len(z)) < 0.9)
    y = rng.random(len(z)) < 0.15 * np.exp(0.7 * t)
    rows = pd.DataFrame({"shop": shop, "week": shop + rng.integers(0, 2, len(z)), "z": z, "x": 0})
    rows = rows.assign(t=np.where(y, t, np.nan), y=y * 1, row=rows.index)
    widths = []
    for cluster in (None, "row"):
        (effect,) = fit(rows, within="shop,week", cluster=cluster, max_depth=0).summary()["overall"]
        widths.append(np.log(effect["ci_high"] / effect["ci_low"]))
    assert widths[0] < 1.4 * widths[1]


def test_independent_rows_are_clusters_of_their_own():
    rows = ROWS.reset_index(names="row")
    expected = oracle.estimate(rows, oracle.centred(rows, rows.z, []), "row")
    (effect,) = fit(rows, max_depth=0).summary()["overall"]
    assert figures(effect) == pytest.approx(expected.figures, rel=1e-5)


def test_within_gives_mantel_and_haenszels_ratio_where_the_arm_is_the_discount():
    """Shops that sell more test more, so pooling them would overstate the true 1.5."""
    rng, rows = np.random.default_rng(0), 100_000
    shop = rng.integers(0, 2_000, rows)
    z = rng.random(rows) < np.where(shop % 2, 0.8, 0.2)
    y = rng.random(rows) < np.where(shop % 2, 0.2, 0.05) * np.where(z, 1.5, 1)
    frame = pd.DataFrame({"x": 0, "shop": shop, "z": z, "y": y, "t": np.where(y, z, np.nan)})
    pooled, inside = (fit(frame, within=own).summary()["overall"][0] for own in ([], "shop"))
    tables = np.zeros((2, 2, 2_000))
    np.add.at(tables, (1 - z, 1 - y, shop), 1)
    assert inside["estimate"] == pytest.approx(StratifiedTable(tables).riskratio_pooled, rel=1e-5)
    assert inside["ci_high"] < pooled["ci_low"]


def test_counts_give_the_model_of_their_rows():
    counted = ROWS.value_counts(dropna=False).reset_index(name="n")
    assert found(fit(counted, count="n", within="shop")) == found(fit(ROWS, within="shop"))


@pytest.mark.parametrize("arms", [("A", "B"), ("test", "control"), (True, False), (7, -3)], ids=str)
def test_any_two_labels_serve_in_either_order(arms):
    expected = fit(ROWS).summary()["overall"][0]
    (effect,) = fit(ROWS.assign(z=ROWS.z.map(dict(enumerate(arms))))).summary()["overall"]
    assert figures(effect) == pytest.approx(figures(expected), rel=1e-5)


def test_rows_without_the_instrument_are_counted_and_left_out():
    gappy = ROWS.assign(z=ROWS.z.where(ROWS.week > 1))
    summary, rest = fit(gappy).summary(), fit(gappy.dropna(subset="z")).summary()
    assert summary["instrument"]["coverage"] == pytest.approx(gappy.z.notna().mean())
    assert figures(summary["overall"][0]) == pytest.approx(figures(rest["overall"][0]))


def test_an_instrument_that_moves_nothing_is_declined():
    summary = fit(ROWS, instrument="week").summary()
    assert summary["unbought"] == "ambiguous" and not summary["instrument"]["usable"]


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (1, {}, "never varies"),
        (ROWS.week.map("week {}".format), {}, "more than two labels"),
        (ROWS.z.replace(1, np.inf), {}, "infinite"),
        (ROWS.z, {"instrument": None}, "instrument is required"),
        (ROWS.z, {"instrument": "t"}, "both treatment and instrument"),
        (ROWS.z, {"features": ["z"]}, "cannot be a feature"),
        (ROWS.z, {"within": "shop,shop"}, "one column twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_work_is_refused_with_the_reason(z, options, message):
    with pytest.raises(InputError, match=message):
        fit(ROWS.assign(z=z), **options)
