import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.tree import DecisionTreeClassifier

from hor_spark import RobustHORTree
from hor_spark.designs.ambiguous.score_model import flatten
from tests.samples import fit, hidden_log, report


@pytest.mark.parametrize(
    "model",
    [
        DecisionTreeClassifier(),
        RandomForestClassifier(7),
        GradientBoostingClassifier(n_estimators=9),
    ],
    ids=lambda model: type(model).__name__,
)
def test_flat_trees_predict_as_scikit_learn_does(model):
    generator = np.random.default_rng(0)
    bins, encoding = (
        generator.integers(0, 9, (3, 500), dtype=np.uint8),
        generator.random((3, 9), np.float32),
    )
    inputs = np.take_along_axis(encoding, bins.astype(int), axis=1).T
    model.set_params(random_state=0).fit(inputs, generator.random(500) < inputs[:, 0])
    np.testing.assert_allclose(
        flatten(model, encoding).predict(bins), model.predict_proba(inputs)[:, 1]
    )


@pytest.mark.parametrize("name", ["boosting", "forest", "tree", "neighbours"])
def test_the_report_comes_near_the_true_scores(name):
    log = hidden_log(0, 40_000)
    log["a"] = np.array(["w", "z", "x", "y"])[log.a]
    report = fit(log, "a,b,c", RobustHORTree, score_model=name, max_depth=1).summary()[
        "score_model"
    ]
    bought = log[log.y == 1]
    assert report["auc"] == pytest.approx(roc_auc_score(bought.t, bought.score), abs=0.03)
    assert next(iter(report["importances"])) == "a"
    for group in report["calibration"]:
        assert abs(group["predicted"] - group["observed"]) < 4 * 0.5 / np.sqrt(group["purchases"])


def test_few_purchases_give_a_constant_score():
    summary = fit(hidden_log(0, 100), "a,b,c", RobustHORTree).summary()
    assert (summary["score_model"]["model"], summary["scenarios"]["score_bins"]) == ("constant", 1)


def test_the_comparison_leaves_the_fit_as_it_is():
    log = hidden_log(0)
    model = fit(log, "a,b,c", RobustHORTree, compare_scores=True)
    rivals = {report["model"]: report for report in model.summary()["score_models"]}
    assert set(rivals) == {"tree", "forest", "neighbours", "boosting"}
    assert rivals["boosting"] == model.summary()["score_model"]
    assert model.model_id == fit(log, "a,b,c", RobustHORTree).model_id
    assert "boosting (used)" in report(model)


def test_imputations_follow_the_score_and_find_no_effect():
    log = hidden_log(0, 60_000)
    model = fit(log, "a,b,c", RobustHORTree, score_column="score", compare_imputations=True)
    rows = {row["method"]: row for row in model.summary()["imputations"]}
    scores, rate = log.score[log.y == 0], log.t.mean()
    assert rows["score"]["share"] == pytest.approx(scores.mean(), abs=1e-4)
    odds_ratio = rate / (1 - rate) * (1 - scores.mean()) / scores.mean()
    assert rows["score"]["effect"] == pytest.approx(odds_ratio, rel=1e-3)
    spread = np.sqrt((scores * (1 - scores)).sum()) / len(scores)
    assert rows["draws"]["share_sd"] == pytest.approx(spread, rel=0.2)
    assert rows["mice"]["data_sets"] == 5 and rows["mice"]["share_sd"] > 0
    assert rows["mice"]["share"] == pytest.approx(scores.mean(), abs=0.015)
    assert rows["scenarios"]["share"] < rows["score"]["share"] - 0.1
