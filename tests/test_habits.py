"""What users of scikit-learn, causalml and Polars expect."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklift.metrics import qini_curve

from hor_spark import HORForest, HORTree, InputError, RobustHORTree, sessionize
from tests.samples import MIXED, fit, found, hidden_log, mixed_table, two_groups

TABLE, NAMED = mixed_table(3, 6_000), {"treatment": "t", "outcome": "y"}
X, T, Y = TABLE[MIXED], TABLE.t.to_numpy(), TABLE.y.to_numpy()


@pytest.mark.parametrize("kind", [HORTree, RobustHORTree, HORForest])
def test_a_clone_has_the_options_and_no_model(kind):
    estimator = kind(**NAMED, features=["a", "b"], preset="paper", max_depth=1)
    twin = clone(estimator)
    assert twin.options == estimator.options and twin.options.min_cell == 0  # the preset's
    assert twin.set_params(max_depth=2, preset=None) is twin and twin.options.min_cell > 0
    assert (estimator.get_params()["max_depth"], twin.get_params()["max_depth"]) == (1, 2)
    with pytest.raises(InputError, match="mean 'max_depth'"):
        twin.set_params(seed=1, maxdepth=3)
    assert twin.get_params()["seed"] is None
    with pytest.raises(NotFittedError):
        twin.predict(X)


@pytest.mark.parametrize(
    "call",
    [
        lambda tree: tree.fit(X, treatment=T, y=Y),
        lambda tree: tree.fit(X, T, Y),
        lambda tree: tree.fit(X, Y, treatment=T),
        lambda tree: tree.fit(X=X.to_numpy(), treatment=list(T), y=Y[:, None]),
        lambda tree: tree.fit(X.set_index(X.index[::-1]), T, Y),
        lambda tree: tree.fit(X.assign(t=T), Y),
        lambda tree: tree.fit(pl.from_pandas(X), pl.Series(T), pl.Series(Y)),
    ],
)
def test_arrays_give_the_tables_model(call):
    expected, estimator = fit(TABLE, MIXED), HORTree(**NAMED, features=MIXED)
    assert found(call(estimator)) == found(expected) and expected.summary()["splits"]
    for rows in (X, X.to_numpy(), pl.from_pandas(X)):
        np.testing.assert_array_equal(estimator.predict(rows), expected.transform(X).hor_effect)


def test_no_column_needs_a_name_and_the_answer_is_never_a_feature():
    arms = np.where(T, "mail", "control")
    assert HORTree().fit(X.to_numpy(), arms, Y).tree.options["features"] == ["x0", "x1", "x2", "x3"]
    whole = TABLE.rename(columns={"t": "sent", "y": "paid"}).assign(shop=TABLE.index % 500)
    model = HORTree(cluster="shop").fit(whole, treatment=whole.sent, y=whole.paid)
    assert list(model.tree.options["features"]) == MIXED


@pytest.mark.parametrize("name", ["y", "treatment", "t"])
def test_a_feature_stays_whatever_its_name(name):
    table = two_groups(np.repeat([0, 1], 2_000))
    model = HORTree().fit(table[["x"]].set_axis([name], axis=1), table.t, table.y.to_numpy())
    assert model.summary()["splits"][0]["feature"] == name


def test_unknown_treatments_and_several_arms():
    log = hidden_log(0)
    model = RobustHORTree(score_model="tree").fit(log[["a", "b"]], log.t.to_numpy(), log.y)
    assert np.isnan(model.predict(log[["a", "b"]])).all()
    with pytest.raises(InputError, match="no score"):
        model.score(log[["a", "b"]], log.t, log.y)
    table = mixed_table(0, arms=3)
    forest = HORForest(trees=4).fit(table[MIXED], table.t, table.y)
    expected = forest.transform(table, all_arms=True)[["hor_effect_1", "hor_effect_2"]]
    np.testing.assert_array_equal(forest.predict(table, all_arms=True), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda tree: tree.fit(X, T[1:], Y), "treatment must have one value for each of the 6,000"),
        (lambda tree: tree.fit(TABLE, treatment="t", y=Y), "use the option treatment"),
        (lambda tree: tree.fit(T, T, Y), "two dimensions"),
        (lambda tree: tree.fit(X, T, Y, y=Y), "once each"),
        (lambda tree: tree.fit("rows.csv", T, Y), "rows in memory"),
        (lambda tree: tree.fit(X, T, Y).score(X, Y), "enable_metadata_routing"),
        (lambda tree: tree.fit(X.to_numpy(), T, Y).predict([[1] * 5]), "the fit had 4"),
        (lambda tree: tree.set_params(**NAMED).fit(X, TABLE.y, TABLE.t), "order is treatment"),
        (lambda tree: tree.set_params(**NAMED).fit(TABLE, 1 - T, Y), "differs from the table's"),
        (lambda tree: tree.fit(X, T, Y).predict("table:rows"), "Use transform"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(HORTree())


@pytest.mark.parametrize("kind", [HORTree, partial(HORForest, trees=20, max_depth=1)])
def test_a_true_split_scores_well_where_its_higher_ratio_adds_less(kind):
    """The odds ratios are 1.9 and 3.1, and the differences 0.15 and 0.04."""
    rng = np.random.default_rng(0)
    x, t = rng.integers(0, 2, (2, 40_000))
    y = rng.random(len(x)) < np.where(x, 0.3 + 0.15 * t, 0.02 + 0.04 * t)
    table = pd.DataFrame({"x": x, "t": t, "y": y})
    model = kind(**NAMED, features=["x"]).fit(table)
    assert model.evaluate(table)["qini"][0]["area"]["estimate"] == model.score(table)
    assert model.score(table) == pytest.approx((0.15 - 0.04) / 8, abs=0.003)  # 3 standard errors


@pytest.mark.parametrize("kind", [HORTree, partial(HORForest, trees=20, max_depth=1)])
@pytest.mark.parametrize(
    "options",
    [
        {"effect": "difference"},
        {"effect": "profit", "price": 10, "contact_cost": 0.3},
        {"price": 10, "contact_cost": 0.3},
        {"weight": "w", "strata": "s"},
        {"treatment": "seen", "unbought": "instrument", "instrument": "t"},
        {"treatment": "seen", "unbought": "untargeted", "treated_share": 0.5},
        {"treatment": "audited", "unbought": "audit"},
    ],
    ids=str,
)
def test_every_kind_of_fit_scores_as_it_evaluates_where_the_rankings_agree(kind, options):
    table = two_groups(np.repeat([0, 1], 6_000))
    table = table.assign(w=1 + table.index % 3, s=table.index % 2, seen=table.t.where(table.y == 1))
    table["audited"] = table.t.where((table.y == 1) | (table.index % 3 == 0))
    kind = RobustHORTree if kind is HORTree and "unbought" in options else kind
    model = kind(**NAMED | options, features=["x"]).fit(table)
    area = model.evaluate(table)["qini"][0]["area"]["estimate"]
    assert model.score(table) == pytest.approx(area) and area > 0


def test_a_search_scores_on_held_out_rows():
    """The score is scikit-uplift's Qini curve, less the diagonal, per treated row."""
    table, folds = two_groups(np.repeat([0, 1], 4_000)), KFold(2, shuffle=True, random_state=0)
    tree = HORTree(**NAMED, features=["x"])
    search = GridSearchCV(tree, {"max_depth": [0, 1]}, cv=folds, error_score="raise").fit(table)
    assert search.best_params_ == {"max_depth": 1} and search.cv_results_["mean_test_score"][0] == 0
    assert search.best_estimator_.model_.model_id == fit(table, max_depth=1).model_id
    for fold, (_, held_out) in enumerate(folds.split(table)):
        rows = table.iloc[held_out]
        count, gain = qini_curve(rows.y, rows.x, rows.t)
        area = (np.trapezoid if hasattr(np, "trapezoid") else np.trapz)(gain, count / len(rows))
        expected = (area - gain[-1] / 2) / rows.t.sum()
        assert search.cv_results_[f"split{fold}_test_score"][1] == pytest.approx(expected, rel=0.02)
    with sklearn.config_context(enable_metadata_routing=True):
        arrays = table[["x"]].to_numpy(), table.y.to_numpy()
        routed = cross_val_score(HORTree(), *arrays, params={"treatment": table.t}, cv=folds)
        scaled = make_pipeline(StandardScaler(), HORTree()).fit(*arrays, treatment=table.t)
        assert scaled.score(*arrays, treatment=table.t) == pytest.approx(search.score(table))
    assert routed.mean() == pytest.approx(search.best_score_)
    pipeline = make_pipeline(StandardScaler(), HORTree()).fit(*arrays, hortree__treatment=table.t)
    np.testing.assert_allclose(pipeline.predict(arrays[0]), search.predict(table))


def test_polars_in_gives_polars_out(engine):
    table = TABLE.assign(day=pd.Timestamp("2018-03-01").date())
    frame = pl.from_pandas(table).with_columns(pl.col("colour").cast(pl.Categorical))
    model, expected = fit(frame, MIXED, engine=engine), fit(TABLE, MIXED)
    assert model.model_id == expected.model_id
    scored, wanted = model.transform(frame, actions=True), expected.transform(table, actions=True)
    assert scored.select(frame.columns).equals(frame) and scored.columns == list(wanted)
    assert scored["hor_action"].to_list() == list(wanted.hor_action)
    assert model.transform(frame.lazy(), actions=True).collect().equals(scored)


def test_policies_audits_and_visits_in_polars():
    frame = pl.from_pandas(TABLE)
    policy = fit(frame, MIXED).policy(frame, price=10, contact_cost=0.1)
    assert isinstance(policy.transform(frame), pl.DataFrame)
    log = pl.from_pandas(hidden_log(0).reset_index())
    robust = fit(log, ["a"], RobustHORTree, id="index", score_column="score")
    assert robust.draw_audit(log, 10).schema.names() == ["index", "t"]
    events = pl.DataFrame({"event_time": ["2018-03-01 10:00:00", "2018-03-01 10:05:00"]})
    events = events.with_columns(
        event_type=pl.Series(["view", "purchase"]), product_id=7, price=1.0, user_id=pl.lit("u")
    )
    assert sessionize(events, "events", engine="local")["bought"].to_list() == [1]
