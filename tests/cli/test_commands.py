import json
from pathlib import Path

import pandas as pd
import pytest

from hor_spark import load
from hor_spark.pipeline.config import read_pipeline
from tests.samples import MIXED, fit, hidden_log, mixed_table

COLUMNS = ["--treatment", "t", "--outcome", "y", "--features"]
FILES = {"model.json", "segments.csv", "report.html", "manifest.json"}


@pytest.fixture
def table(tmp_path):
    mixed_table(0).to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def test_fit_writes_whole_runs_and_the_manifest_names_the_current_one(cli, table, tmp_path):
    out = tmp_path / "out"
    for depth in (1, 2):
        status, text, err = cli(
            "fit", table, *COLUMNS, ",".join(MIXED), "--max-depth", depth, "--output", out, "--json"
        )
        assert (status, "Growing level 1" in err) == (0, True)
    summary = fit(mixed_table(0), MIXED, max_depth=2).summary()
    assert json.loads(text) == summary == load(out).summary()
    current = out / json.loads((out / "manifest.json").read_text())["run"]
    assert [{f.name for f in run.iterdir()} for run in (out / "runs").iterdir()] == [FILES, FILES]
    assert all((out / name).read_bytes() == (current / name).read_bytes() for name in FILES)
    assert pd.read_csv(out / "segments.csv").rule.tolist() == [
        s["rule"] for s in summary["segments"]
    ]
    assert cli("show", out, "--format", "sql")[1].strip() == load(out).to_sql()
    assert (
        cli("show", out, "--format", "html")[1].strip() == (out / "report.html").read_text().strip()
    )


@pytest.mark.short
@pytest.mark.parametrize("name", ["scores.csv", "scores"])
def test_score(cli, engine, table, tmp_path, name):
    model = fit(table, MIXED)
    model.save(tmp_path / "model.json")
    arguments = ["score", tmp_path / "model.json", table, "--engine", engine, "--output"]
    for _ in range(2):
        assert cli(*arguments, tmp_path / name)[0] == 0
    if name == "scores":
        got = pd.read_parquet(tmp_path / name)
    else:
        got = pd.read_csv(next((tmp_path / name).glob("*.csv"), tmp_path / name))
    expected = model.transform(mixed_table(0))
    pd.testing.assert_frame_equal(
        got.fillna({"colour": ""}), expected.fillna({"colour": ""}), check_dtype=False
    )
    assert "overwrite the input" in cli(*arguments, table)[2]
    (tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    assert "not overwritten" in cli(*arguments, tmp_path / "notes.csv")[2]


def test_scoring_csv_to_csv_leaves_other_columns_as_they_are(cli, table, tmp_path):
    fit(table, ["whole"]).save(f"{tmp_path}/model/")
    (tmp_path / "in.csv").write_text("whole,code,total,note\n1,2E3,12345678901234567.89,NA\n")
    assert (
        cli("score", tmp_path / "model", tmp_path / "in.csv", "--output", tmp_path / "o.csv")[0]
        == 0
    )
    row = pd.read_csv(tmp_path / "o.csv", dtype=str, keep_default_na=False).iloc[0]
    assert row[["code", "total", "note"]].tolist() == ["2E3", "12345678901234567.89", "NA"]


def test_fit_is_robust_when_no_unbought_row_has_a_treatment(cli, table, tmp_path):
    hidden_log(0).to_csv(tmp_path / "log.csv", index=False)

    def mode(*arguments):
        return json.loads(cli("fit", *arguments, "--json")[1])["unbought"]

    assert mode(tmp_path / "log.csv", *COLUMNS, "a,b") == "ambiguous"
    assert mode(table, *COLUMNS, "whole") is None
    assert mode(table, *COLUMNS, "whole", "--unbought", "ambiguous") == "ambiguous"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--max-dept", "2"], "--max-depth"),
        (["--max-depth", "deep"], "max_depth='deep'"),
        (["--gamma", "0.1"], "robust tree"),
        (["--features", "color"], "mean 'colour'"),
        (["--output", Path(__file__).parent], "not empty"),
    ],
)
def test_mistakes_exit_with_2(cli, table, arguments, message):
    status, out, err = cli("fit", table, *COLUMNS, "whole", *arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err and "Reading" not in err


@pytest.mark.parametrize(
    "conf", sorted((Path(__file__).parents[2] / "conf").glob("*.toml")), ids=lambda p: p.name
)
def test_the_shipped_pipelines_are_valid(conf):
    pipeline = read_pipeline(conf, {"max_depth": "2"})
    assert Path(pipeline.source).parent == conf.parent.parent / "data"
    assert pipeline.fit.max_depth == 2
    assert pipeline.fit.preset == getattr(pipeline, "sessions", pipeline.fit).preset
