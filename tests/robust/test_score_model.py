import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.tree import DecisionTreeClassifier

from hor_spark import RobustHORTree
from hor_spark.robust.score_model import flatten
from tests.samples import fit, hidden_log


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


@pytest.mark.parametrize("name", ["boosting", "forest", "tree"])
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
