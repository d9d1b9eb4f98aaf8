"""Untargeted discounts, audits, and the planner."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm
from statsmodels.stats.contingency_tables import StratifiedTable, Table2x2

from hor_spark import HORForest, InputError, RobustHORTree
from hor_spark.designs.audit import Audited
from hor_spark.designs.untargeted import Untargeted
from hor_spark.policy.audit_plan import audit_size
from tests.samples import effect_named, fit, report, respond


def store(rows=40_000, audited=0.0):
    """30% are discounted at random. The odds ratios are 1.2 and 3."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({name: generator.integers(0, 2, rows) for name in ("x", "z")})
    frame["t"] = generator.binomial(1, 0.3, rows)
    frame = respond(frame, np.log([1.2, 3])[frame.x], generator, 0.1)
    known = (frame.y == 1) | (generator.random(rows) < audited)
    return frame.assign(t=frame.t.where(known), row=[f"-r{n}" for n in range(rows)])


def robust(frame, **options):
    return fit(frame, "x,z", RobustHORTree, **options)


def ends(effect):
    return [effect[key] for key in ("estimate", "ci_low", "ci_high")]


def test_an_audit_is_a_case_control_study(engine):
    frame = store(audited=0.05)
    summary = robust(frame, unbought="audit", continuity=0, engine=engine).summary()
    for segment, (_, rows) in zip(summary["segments"], frame.groupby("x"), strict=True):
        table = Table2x2(pd.crosstab(rows.t, rows.y).to_numpy())
        (effect,) = segment["effects"]
        np.testing.assert_allclose(
            ends(effect["plain"]), [table.oddsratio, *table.oddsratio_confint()]
        )
        scaled = table.table * [(rows.y == 0).sum() / table.table[:, 0].sum(), 1]
        rates = effect["control_rate"], effect["treated_rate"]
        np.testing.assert_allclose(rates, scaled[:, 1] / scaled.sum(axis=1))
        assert segment["rows"] == len(rows)
    assert "random sample" in summary["assumption"]


def test_an_audit_within_strata_and_a_complete_one():
    frame = store(audited=1)
    ours = robust(frame, unbought="audit", strata="z", continuity=0).summary()["overall"][0]
    pooled = StratifiedTable([pd.crosstab(s.t, s.y).to_numpy() for _, s in frame.groupby("z")])
    np.testing.assert_allclose(
        ends(ours), [pooled.oddsratio_pooled, *pooled.oddsratio_pooled_confint()], 1e-4
    )
    risks = [fit(frame, effect="risk-ratio"), robust(frame, unbought="audit", effect="risk-ratio")]
    np.testing.assert_allclose(*(ends(model.summary()["overall"][0]) for model in risks))


def test_untargeted_completes_the_table_by_the_share(engine):
    frame = store()
    summary = robust(
        frame, unbought="untargeted", treated_share=0.3, continuity=0, engine=engine
    ).summary()
    for segment, (_, rows) in zip(summary["segments"], frame.groupby("x"), strict=True):
        a, c, n = (rows.t == 1).sum(), (rows.t == 0).sum(), len(rows)
        assert segment["effects"][0]["estimate"] == pytest.approx(
            a / (0.3 * n - a) / (c / (0.7 * n - c))
        )
    assert "If discounts were targeted" in summary["assumption"]


@pytest.mark.parametrize("name", ["odds-ratio", "risk-ratio", "difference"])
@pytest.mark.parametrize("mode", ["untargeted", "audit"])
def test_delta_method_variances_match_a_simulation(name, mode):
    """Half of all visits buy, where the completed table's own variance is far too small."""
    full = np.array([[0.7 * 0.6, 0.7 * 0.4], [0.3 * 0.4, 0.3 * 0.6]])
    known = full * [0.1 * (mode == "audit"), 1]
    unknown = [[1 - known.sum(), 0]]
    shares = (
        np.vstack([known, unknown]) if mode == "audit" else known + np.vstack([unknown, [0, 0]])
    )
    counts = np.random.default_rng(0).multinomial(20_000, shares.ravel(), 20_000)
    cells = counts.reshape(20_000, 1, -1, 2, 1).astype(float)
    if name == "difference":
        cells = cells * np.array([[1, 0, 0], [1, 1, 1]])
    base = effect_named(name, 0.5)
    estimate = (Audited(base) if mode == "audit" else Untargeted(base, 0.3)).estimate(cells)
    truth = {"odds-ratio": np.log(2.25), "risk-ratio": np.log(1.5), "difference": 0.2}[name]
    assert estimate.value.mean() == pytest.approx(truth, rel=0.01)
    assert estimate.variance.mean() == pytest.approx(estimate.value.var(), rel=0.04)


@pytest.mark.parametrize(
    "mode", [{"unbought": "audit"}, {"unbought": "untargeted", "treated_share": 0.3}], ids=str
)
def test_evidence_combines_with_the_other_options(mode):
    frame = store(audited=0.2).assign(w=2.0, user=lambda rows: rows.index // 2)
    plain, weighted = robust(frame, **mode), robust(frame, weight="w", **mode)
    np.testing.assert_allclose(*(ends(m.summary()["overall"][0]) for m in (plain, weighted)))
    clustered = robust(frame, cluster="user", holdout=0.5, stability=3, **mode).summary()
    assert [split["feature"] for split in clustered["splits"]] == ["x"]
    singly = robust(frame, cluster="row", **mode).summary()["overall"][0]
    np.testing.assert_allclose(ends(singly), ends(plain.summary()["overall"][0]), rtol=1e-3)
    forest = fit(frame, "x,z", HORForest, trees=20, id="row", **mode)
    assert forest.transform(frame).groupby("x").hor_effect.mean().tolist() == pytest.approx(
        [1.2, 3], rel=0.15
    )
    assert forest.summary()["out_of_bag"][0]["better_than_chance"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unbought": "audit"}, "known on 0 unbought rows"),
        ({"unbought": "untargeted"}, "needs treated_share"),
        ({"unbought": "untargeted", "treated_share": 0.01}, "cannot be true"),
        ({"unbought": "untargeted", "treated_share": 0.3, "gamma": 0.1}, "no adversary"),
    ],
    ids=str,
)
def test_evidence_that_is_not_there_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        robust(store(), **options)


BELIEF = {"reference": "flat", "share": 0.28, "adversary": "certified", "id": "row"}


def test_the_plan_follows_its_formula():
    frame = store()
    model, cells = robust(frame, **BELIEF), pd.crosstab(frame.x, frame.t).to_numpy()
    w = frame[frame.y == 0].x.value_counts(normalize=True)
    level = 0.05 * (1 / 4 + 1 / 2)  # of the two features, only x predicts purchases
    room = (np.log(2) / (norm.isf(level / 2) + norm.ppf(0.8))) ** 2 - (1 / cells).sum()
    (plan,) = model.plan_audit(2)
    assert plan["rows"] == np.ceil((1 / (w * 0.28 * 0.72)).sum() / room)
    assert model.plan_audit(1.1)[0]["rows"] is None
    assert model.plan_audit(2, share=0.05)[0]["rows"] > 3 * plan["rows"]
    assert "Looking up the discount of" in report(model)


def test_a_root_without_candidates_gets_a_plan_for_halves():
    (plan,) = fit(store(), "z", RobustHORTree).plan_audit(2)
    assert plan["split"] == "any split into equal halves" and plan["rows"] > 0


def test_the_sample_is_random_unbought_and_the_same_on_both_engines(spark):
    frame = store()
    model = robust(frame, **BELIEF)
    drawn = model.draw_audit(frame, 4_000)
    rows = frame.set_index("row").loc[drawn.row]
    assert (drawn.row.nunique(), rows.y.sum(), drawn.t.count()) == (4_000, 0, 0)
    assert rows.x.mean() == pytest.approx(frame.x[frame.y == 0].mean(), abs=0.025)
    assert model.draw_audit(spark.createDataFrame(frame).repartition(3), 4_000).equals(drawn)
    assert len(set(model.draw_audit(frame, 4_000, seed=1).row) & set(drawn.row)) < 600
    with pytest.raises(InputError, match="tell the rows apart"):
        model.draw_audit(frame.assign(row=frame.x), 100)


def test_the_command_plans_and_writes_a_sample(cli, tmp_path):
    store().to_csv(file := tmp_path / "log.csv", index=False)
    robust(file, **BELIEF).save(tmp_path)
    arguments = ["plan-audit", tmp_path, file, "--ratio", 2, "--output", tmp_path / "look.csv"]
    status, out, _ = cli(*arguments, "--json")
    sample = pd.read_csv(tmp_path / "look.csv")
    assert (status, len(sample)) == (0, json.loads(out)[0]["rows"])
    assert sample.row.str.startswith("'-r").all()
    assert "not overwritten" in cli(*arguments)[2]
    assert "none suffices" in cli("plan-audit", tmp_path, "--ratio", 1.01)[1]
    assert cli("plan-audit", tmp_path, "--ratio", 0.5)[0] == 2


def test_a_plan_fills_the_smallest_cell():
    rows = audit_size(50, 4, [(0.1, 0.3), (0.9, 0.3)], [1_000] * 4, min_cell=5)
    assert binom.sf(4, rows, 0.03) > 0.98 > binom.sf(4, rows - 20, 0.03)


def test_an_audit_whose_blanks_were_filled_gets_a_note():
    notes = robust(store(audited=0.02).fillna(0), unbought="audit").summary()["notes"]
    assert "leave blank those" in notes[0]
