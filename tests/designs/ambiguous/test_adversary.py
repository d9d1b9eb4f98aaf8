import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import chi2

from hor_spark import RobustHORTree
from hor_spark.designs.ambiguous.scenarios import sample_scenarios
from hor_spark.engine.block import score_steps
from tests.designs.ambiguous.test_scenarios import score_bins
from tests.samples import fit, found, hidden_log, report
from tests.tree import oracle


def robust(log, features="a,b,c", **options):
    return fit(log, features, RobustHORTree, **options)


def papers_algorithm(log, scenarios, gamma, p_max, max_depth=3):
    """R-HOR row by row. Each scenario is one number per row."""
    unbought = (log.y == 0).to_numpy()
    worlds = [oracle.Rows.of(log.assign(t=np.where(unbought, t, log.t)), "abc") for t in scenarios]

    def q(world, masks):
        theta, variance = np.array([oracle.value(world.table(mask), [1]) for mask in masks]).T
        return ((theta - np.average(theta, weights=1 / variance)) ** 2 / variance).sum()

    everybody = np.ones(len(log), dtype=bool)
    start = np.argmin([abs(1 - np.exp(oracle.value(w.table(everybody), [1])[0])) for w in worlds])
    distances = np.abs(scenarios - scenarios[start])[:, unbought].mean(axis=1)
    allowed = [world for world, d in zip(worlds, distances, strict=True) if d <= gamma]
    world, final, level, kept, undone = worlds[start], [], [everybody], [], []
    for _ in range(max_depth):
        made = []
        for leaf in level:
            if split := oracle.best_split(world, leaf, corrected=False, p_max=p_max):
                made.append((leaf, [split[1], leaf & ~split[1]], split[2]))
            else:
                final.append(leaf)
        leaves = final + [child for _, children, _ in made for child in children]
        if len(leaves) > 1:
            world = min(allowed, key=lambda candidate, leaves=leaves: q(candidate, leaves))
        level = []
        for leaf, children, first_q in made:
            if chi2.sf(q(world, children), 1) > p_max:
                final.append(leaf)
                undone.append(first_q)
            else:
                level += children
                kept.append(first_q)
    worst = [np.exp(oracle.value(world.table(leaf), [1])[0]) for leaf in final + level]
    return final + level, kept, undone, worst


def test_equals_the_papers_algorithm_row_by_row(engine):
    cases = list(product(range(3), (0.0, 0.5, 2.0), (0.03, 0.15, 1.0)))
    if engine == "spark":
        cases = cases[::13]
    all_kept = all_undone = 0
    for seed, size, gamma in cases:
        log = hidden_log(seed, size=size)
        if gamma < 1:
            # A true score explains nearly every split away. One that misses `a` leaves some.
            log["score"] = log.groupby(["b", "c"]).score.transform("mean")
        bins = score_bins(log.score[log.y == 0].to_numpy())
        by_row = sample_scenarios(bins.cap, 160, seed)[
            :, bins.of_step[score_steps(log.score.to_numpy())]
        ]
        leaves, kept, undone, worst = papers_algorithm(log, by_row, gamma, 0.05)

        model = robust(
            log, preset="paper", score_column="score", gamma=gamma, seed=seed, engine=engine
        )
        summary = model.summary()
        assert oracle.model_partition(model, log) == oracle.partition(leaves)
        np.testing.assert_allclose([s["q"] for s in summary["splits"]], kept, rtol=1e-8)
        np.testing.assert_allclose([s["q"] for s in summary["undone"]], undone, rtol=1e-8)
        ours = [s["effects"][0]["worst_case"]["estimate"] for s in summary["segments"]]
        np.testing.assert_allclose(sorted(ours), sorted(worst), rtol=1e-8)
        all_kept, all_undone = all_kept + len(kept), all_undone + len(undone)
    assert all_kept > 0
    assert all_undone > 0


def one_ratio_for_everybody(rows, ratio=2.0):
    """Exact counts. Discounts are targeted by x, and work equally everywhere."""
    cells = []
    for x, offered in enumerate([0.2, 0.5]):
        rates = (1 - offered) * 0.05, offered * expit(np.log(ratio / 19))
        cells += [(x, t, 1, rate, 0.0) for t, rate in enumerate(rates)]
        cells.append((x, None, 0, 1 - sum(rates), rates[1] / sum(rates)))
    frame = pd.DataFrame(cells, columns=["x", "t", "y", "n", "score"])
    return frame.assign(n=(frame.n * rows / 2).round())


def test_the_same_direction_rule_undoes_what_slips_between_scenarios():
    table, kept = one_ratio_for_everybody(2e9), {True: 0, False: 0}
    for seed in range(30):
        for rule in kept:
            options = {
                "count": "n",
                "score_column": "score",
                "same_direction": rule,
                "min_ratio": 1,
            }
            summary = robust(table, "x", seed=seed, **options).summary()
            kept[rule] += len(summary["splits"])
            assert all(split["verdict"] == "sampled" for split in summary["splits"])
    assert kept[True] < 10 < 20 < kept[False]


@pytest.mark.parametrize("ratio", [1.0, 1.2, 3.0])
def test_the_range_holds_the_truth_and_no_effect(ratio):
    table = one_ratio_for_everybody(1e6, ratio)
    model = robust(table, "x", count="n", score_column="score")
    summary = model.summary()
    for effect in (*summary["overall"], *(s["effects"][0] for s in summary["segments"])):
        assert [effect[key] for key in ("estimate", "ci_low", "ci_high", "range_high")] == [
            None
        ] * 4
        assert 0.95 < effect["range_low"] < 1
        assert effect["sampled_low"] <= effect["worst_case"]["ci_low"]
        assert effect["sampled_high"] >= effect["worst_case"]["ci_high"]
    assert model.transform(table).hor_effect.isna().all()
    json.dumps(summary, allow_nan=False)


def test_a_learned_score_gives_one_model_on_both_engines(spark, monkeypatch, caplog):
    monkeypatch.setattr("hor_spark.nuisance.sample.SAMPLE_ROWS", 900)
    log = hidden_log(0).reset_index(names="row")
    local = robust(log, id="row", gamma=0.02)
    assert local.summary()["splits"] + local.summary()["undone"]
    assert 800 < local.summary()["score_model"]["purchases"] < 1_000 < log.y.sum()
    frame = spark.createDataFrame(log).repartition(3)
    assert robust(frame, id="row", gamma=0.02).to_json() == local.to_json()
    assert "Set id" not in caplog.text
    robust(log)
    assert "Set id" in caplog.text


def test_known_treatments_of_unbought_rows_are_ignored_with_a_note():
    log = hidden_log(0)
    model = robust(log.fillna({"t": 0}), score_column="score")
    assert found(model) == found(robust(log, score_column="score"))
    assert "which this kind of analysis ignores" in model.summary()["notes"][0]


def test_the_tree_without_an_adversary_is_the_plain_tree_on_the_reference(engine):
    log = hidden_log(0).assign(guess=lambda rows: (rows.b >= 2) * 1.0)
    options = {"reference": "guess", "score_column": "score", "compare_plain": True}
    robust = fit(log, "a,c", RobustHORTree, gamma=0.5, engine=engine, **options)
    plain = fit(log.assign(t=log.t.fillna(log.guess)), "a,c", confounders="").summary()["segments"]
    assert len(plain) > len(robust.summary()["segments"])
    assert {s["rule"]: s["estimate"] for s in robust.summary()["plain_tree"]} == pytest.approx(
        {s["rule"]: s["effects"][0]["plain"]["estimate"] for s in plain}
    )
    assert "Without the adversary" in report(robust)
