import json
from importlib.metadata import version

import numpy as np
import pytest

from hor_spark import GateError, load, run
from tests.clickstream import logs
from tests.samples import hidden_log, two_groups

COLUMNS = ["--treatment", "t", "--outcome", "y", "--features"]


@pytest.fixture
def publish(cli, tmp_path):
    def call(frame, features, *flags):
        frame.to_csv(tmp_path / "rows.csv", index=False)
        return cli(
            "fit", tmp_path / "rows.csv", *COLUMNS, features, "--output", tmp_path / "o", *flags
        )

    return call


def groups(seed, high):
    return two_groups(np.repeat([0, 1], 10_000), seed, high)


@pytest.mark.parametrize(
    ("frame", "flags", "message"),
    [
        (groups(1, 2)[::4], ["--min-rows", 10_000], "the fit has 5,000 rows"),
        (
            groups(1, 2).assign(y=lambda rows: rows.y.where(rows.index % 4 > 0)),
            ["--max-dropped", 0.2],
            "25.0% of the rows were left out",
        ),
        (groups(1, 1), ["--max-drift", 0.25], "for x > 0, arm 1, the effect went from"),
    ],
    ids=["rows", "dropped", "drift"],
)
def test_a_gate_leaves_the_last_run_in_place(cli, publish, tmp_path, frame, flags, message):
    for seed in (2, 3):
        assert publish(groups(seed, 2), "x", *flags)[0] == 0

    def published():
        files = (tmp_path / "o").rglob("*.*")
        return {f: f.read_bytes() for f in files if f.is_file() and f.parent.name != "status"}

    before = published()
    assert cli("status", tmp_path / "o")[0] == 0
    status, out, err = publish(frame, "x", *flags)
    assert (status, out) == (2, "") and message in err and "last run stays" in err
    assert published() == before
    status, out, _ = cli("status", tmp_path / "o")
    assert status == 2 and out.startswith("stopped") and message in out
    assert list(json.loads(before[tmp_path / "o" / "manifest.json"])["gates"]) == [
        flags[0][2:].replace("-", "_")
    ]


def test_a_range_drifts_by_its_low_end(publish):
    flags = ["--reference", "flat", "--share", 0.4, "--gamma", 0.01, "--max-depth", 0]
    statuses = [
        publish(hidden_log(seed, 20_000, size), "a", *flags, "--max-drift", 0.3)[0]
        for seed, size in enumerate([2, 2, 0])
    ]
    assert statuses == [0, 0, 2]


@pytest.mark.spark_as_drill
def test_a_pipelines_gates_and_manifest(engine, tmp_path):
    source = logs.write_week(tmp_path / "logs")
    conf = logs.MAPPING | {"source": str(source), "output": str(tmp_path / "out")}
    conf |= {"gates": {"require_logs": True, "max_dropped": 0.3}, "spark": {"secret": "hunter2"}}
    conf |= {"engine": engine, "fit": {"max_depth": 0, "seed": 5, "score_model": "tree"}}
    model = run(conf, date=logs.DATES[-1])
    orders = logs.week()["orders"]
    logs.write(orders.drop(logs.on(orders, "2018-03-10").index[2:]), source / "orders" / "all.csv")
    failures = r"(?s)max_dropped.*of the lines.*no views on 2018-03-15.*few lines on '2018-03-10'\."
    with pytest.raises(GateError, match=failures):
        run(conf, date="2018-03-15", max_dropped=0.01)
    assert load(tmp_path / "out").model_id == model.model_id
    assert len(list((tmp_path / "out" / "runs").iterdir())) == 1
    backfill = run(conf, date=logs.DATES[1], keep=1, max_dropped=1)
    assert [load(path).model_id for path in sorted((tmp_path / "out" / "runs").iterdir())] == [
        model.model_id,
        backfill.model_id,
    ]

    text = (tmp_path / "out" / "manifest.json").read_text()
    manifest, size = json.loads(text), (source / "views" / "all.csv").stat().st_size
    assert manifest["inputs"]["views"] == {"from": f"{source}/views", "files": 1, "bytes": size}
    library = {"local": "duckdb", "spark": "pyspark"}[engine]
    assert (manifest["seed"], manifest["versions"][library]) == (5, version(library))
    assert manifest["audit"]["period"]["date"] == logs.DATES[-1]
    assert 0 < manifest["timings"]["Collapsing sessions into visits"] < manifest["seconds"]
    assert sum(manifest["timings"].values()) == pytest.approx(manifest["seconds"], abs=0.2)
    assert "hunter2" not in text
