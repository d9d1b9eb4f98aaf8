"""A simulated shelf store from its logs to an estimate, night after night."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

from hor_spark import GateError, InputError, RobustHORTree, load, run, sessionize
from hor_spark.engine.keys import Purpose, column_keys, uniform
from hor_spark.options import StoreOptions
from hor_spark.pipeline.config import read_pipeline
from tests.designs import oracle
from tests.samples import store_in

ROOT = Path(__file__).parents[2]
DEMO = ROOT / "conf" / "demo.toml"


@pytest.mark.slow
def test_nights_with_gates(tmp_path):
    store = StoreOptions(clicks=150_000, discount_per="shelf", base_rate=0.15, odds_ratios=[2])
    truth = store_in(tmp_path / "store", store)
    places = {"source": tmp_path / "store", "output": tmp_path / "out", "max_depth": 0}

    def night(date, **gates):
        return run(DEMO, engine="local", date=date, **places, **gates)

    first = night("2018-03-30", max_drift=0.3)
    (effect,) = first.summary()["overall"]
    assert effect["ci_low"] < truth.risk_ratio < effect["ci_high"] < 2 * effect["ci_low"]
    second = night("2018-03-31", max_drift=0.3)
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert manifest["gates"]["max_drift"]["seen"] == 0 and second.model_id != first.model_id
    # A night whose readings give out must not replace an estimate by a range in silence.
    with pytest.raises(GateError, match="only one of the two runs has a figure"):
        night("2018-03-31", max_drift=0.3, witness_hours=0.01, score_model="tree")
    assert load(tmp_path / "out").model_id == second.model_id


@pytest.mark.parametrize("visits", ["visits", "dated-visits"])
def test_released_visit_tables_supply_the_columns(visits, engine):
    table, options = ROOT / "tests/formats/1" / visits, {"max_depth": 0, "engine": engine}
    summary = RobustHORTree(unbought="witness", **options).fit(table).summary()
    rows = parquet.read_table(table)
    fold = (uniform(column_keys(rows, ["user_id"]), 0, Purpose.WITNESS) * 4).astype(int)
    names = {"item_id": "item", "viewed_at": "time", "discounted": "t", "bought": "y"}
    readings = oracle.readings(rows.to_pandas().rename(columns=names).assign(fold=fold), "fold", 72)
    assert summary["instrument"]["coverage"] == readings.notna().mean()
    assert not any("set unbought='witness'" in note for note in summary["notes"])


def test_a_released_visit_table_says_how_to_get_its_depths():
    with pytest.raises(InputError, match="sessionizing again"):
        RobustHORTree(unbought="witness", effect="elasticity").fit(ROOT / "tests/formats/1/visits")


@pytest.mark.parametrize("feature", ["level", "depth"])
def test_a_visit_tables_depth_gives_elasticities_and_is_never_a_feature(tmp_path, feature):
    """A feature of the user's own may be called depth, too."""
    rng, rows = np.random.default_rng(0), 12_000
    item, day, user = (rng.integers(0, top, rows) for top in (30, 12, 400))
    off = rng.choice([0, 0, 0.2, 0.4], (30, 3))[item, day // 4]
    time = pd.Timestamp("2018-03-01") + pd.to_timedelta(day + rng.random(rows) * 0.9, unit="D")
    views = pd.DataFrame({"user": user, "item": item, "time": time, "level": user % 3})
    orders = views.assign(original=10, final=10 * (1 - off))[
        rng.random(rows) < 0.2 / (1 - off) ** 2
    ]
    keys = {name: name for name in ("user", "item", "time")}
    mapping = {
        "views": keys | {"path": "views.csv", "features": {feature: "level"}},
        "orders": keys
        | {"path": "orders.csv", "original_price": "original", "final_price": "final"},
    }
    views.to_csv(tmp_path / "views.csv", index=False)
    orders.to_csv(tmp_path / "orders.csv", index=False)
    sessionize(tmp_path, mapping, engine="local", output=tmp_path / "visits")
    tree = partial(RobustHORTree, unbought="witness", effect="elasticity", max_depth=0)
    summary, depth = tree(features="all").fit(tmp_path / "visits").summary(), "depth"
    depth = "hor_depth" if feature == depth else depth
    assert summary["overall"][0]["estimate"] == pytest.approx(-2, abs=0.4)
    assert feature in summary["features"] and depth not in summary["features"]
    with pytest.raises(InputError, match="bought visits only"):
        tree(features=depth).fit(tmp_path / "visits")
    with pytest.raises(InputError, match="set unbought='witness'"):
        tree(unbought=None).fit(tmp_path / "visits")


def test_an_ambiguous_fit_of_a_visit_table_points_to_witnesses():
    summary = RobustHORTree(max_depth=0).fit(ROOT / "tests/formats/1/visits").summary()
    assert summary["unbought"] == "ambiguous" and "instrument" not in summary
    assert sum("set unbought='witness'" in note for note in summary["notes"]) == 1


def test_audited_views_replace_a_pipelines_witnesses():
    assert read_pipeline(DEMO, {}).fit.unbought == "witness"
    assert read_pipeline(DEMO, {"audited": "looked-up.csv"}).fit.unbought is None
    assert read_pipeline(ROOT / "conf" / "jd.toml", {}).fit.unbought is None
