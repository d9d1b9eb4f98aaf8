import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import chisquare, poisson

from hor_spark import HORForest, InputError, load
from hor_spark.engine import histograms
from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.local import LocalBlocks
from tests.samples import MIXED, fit, mixed_table, report, respond

TABLE = mixed_table(3, 9_000, arms=3).reset_index(names="row")


def forest(data=TABLE, **options):
    return fit(data, MIXED, HORForest, **{"trees": 8, "max_depth": 3, "id": "row"} | options)


def test_an_effect_is_the_odds_ratio_of_summed_shares():
    model, rows = forest(), TABLE[:40]
    stored = json.loads(model.to_json())
    bins = np.array([f.bin(pa.array(rows[f.name], from_pandas=True)) for f in model.tree.features])
    total = np.zeros((len(rows), 3, 2))
    for tree in stored["trees"]:
        for row in range(len(rows)):
            node = 0
            while (feature := tree["feature"][node]) >= 0:
                split = sum(f >= 0 for f in tree["feature"][:node])
                mask = tree["goes_right"][split]
                node = 2 * split + 1 + int(f"{int(mask, 16):0{4 * len(mask)}b}"[bins[feature, row]])
            total[row] += np.reshape(tree["shares"][tree["feature"][:node].count(-1)], (3, 2))
    np.testing.assert_allclose(total.sum(axis=(1, 2)), 8, rtol=1e-6)
    odds = total[..., 1] / total[..., 0]
    scored = model.transform(rows, all_arms=True)
    np.testing.assert_allclose(scored[["hor_effect_1", "hor_effect_2"]], odds[:, 1:] / odds[:, :1])
    np.testing.assert_allclose(scored.hor_effect, (odds[:, 1:] / odds[:, :1]).max(axis=1))
    assert set(model.transform(rows)) - set(rows) == {"hor_effect"}


def test_spark_scores_as_the_process_does(spark, tmp_path):
    forest().save(tmp_path)
    model, rows = load(tmp_path), TABLE.assign(**{"a.b": "kept"})
    scored = model.transform(spark.createDataFrame(rows)).toPandas()
    pd.testing.assert_frame_equal(scored, model.transform(rows))


def test_trees_share_their_passes(monkeypatch):
    passes, total = [], LocalBlocks.total
    monkeypatch.setattr(LocalBlocks, "total", lambda *call: passes.append(1) or total(*call))
    whole = forest(trees=30)
    assert len(passes) == 3 + 5  # the levels; leaves, balance, overall effects, check and bands
    monkeypatch.setattr(histograms, "BYTE_BUDGET", 20_000)
    assert forest(trees=30).to_json() == whole.to_json()


@pytest.mark.parametrize("count", [None, 3, 500])
def test_bootstraps_are_poisson_and_differ_by_tree(count):
    rows = 200_000
    block = Block(
        cell=np.zeros(rows, dtype=np.uint16),
        bins=np.empty((0, rows), dtype=np.uint8),
    ).with_columns(
        key=np.arange(rows, dtype=np.uint64),
        count=np.full(rows, count) if count else None,
    )
    first, second = (RowSubset(first_resample=0).copies(block, tree) for tree in range(2))
    edges = np.unique(poisson.ppf(np.linspace(0.05, 0.99, 12), count or 1))
    expected = np.diff(np.r_[0, poisson.cdf(edges, count or 1), 1]) * len(first)
    assert chisquare(np.bincount(edges.searchsorted(first)), expected).pvalue > 0.001
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.01


def test_importances_and_the_check_find_the_real_feature():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(20_000, 5))).add_prefix("x")
    frame = frame.assign(t=generator.integers(0, 2, 20_000))
    real, noise = (
        fit(respond(frame, size * frame.x3, generator), "all", HORForest, trees=20, max_depth=3)
        for size in (0.5, 0)
    )
    summary = real.summary()
    assert summary["importances"]["x3"] > 0.5
    assert sum(summary["importances"].values()) == pytest.approx(1)
    (check,) = summary["out_of_bag"]
    assert (
        check["better_than_chance"]
        and check["lower_half"]["ci_high"] < check["upper_half"]["ci_low"]
    )
    assert "do not target" in " ".join(str(noise).split()) and "do not target" in noise.to_html()


def test_the_command_grows_shows_and_scores_a_forest(cli, tmp_path):
    TABLE.to_csv(file := tmp_path / "rows.csv", index=False)
    columns = ["--treatment", "t", "--outcome", "y", "--features", ",".join(MIXED), "--id", "row"]
    assert (
        cli("fit", file, *columns, "--trees", 8, "--max-depth", 3, "--output", tmp_path / "o")[0]
        == 0
    )
    assert load(tmp_path / "o").summary() == forest().summary()
    assert cli("score", tmp_path / "o", file, "--output", tmp_path / "s.csv")[0] == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "s.csv").hor_effect, forest().transform(TABLE).hor_effect
    )
    assert cli("show", tmp_path / "o", "--format", "sql")[0] == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda tree: tree["feature"].reverse(),
        lambda tree: tree["feature"].__setitem__(0, 99),
        lambda tree: tree["goes_right"].__setitem__(0, "zz"),
        lambda tree: tree["shares"][0].pop(),
    ],
)
def test_a_damaged_forest_is_refused(tmp_path, damage):
    stored = json.loads(forest().to_json())
    damage(stored["trees"][0])
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path)


def test_few_purchases_lower_the_default_min_cell():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({name: generator.integers(0, 2, 20_000) for name in "xt"})
    frame = respond(frame, 2.5 * frame.x, generator, 0.005)
    low, high = fit(frame, "x", HORForest, trees=20).transform(frame).groupby("x").hor_effect.mean()
    assert high > 4 * low
    assert "could not split" in report(fit(frame, "x", HORForest, trees=20, min_cell=50))


def test_a_table_of_counts_is_checked_on_held_out_rows():
    counted = (
        mixed_table(3, 40_000).value_counts(["whole", "colour", "t", "y"]).reset_index(name="n")
    )
    summary = fit(counted, "whole,colour", HORForest, trees=10, count="n").summary()
    (check,) = summary["out_of_bag"]
    assert check["better_than_chance"] and check["rows"] == summary["holdout"]["held_rows"]
