"""Reruns of old nights, and what a scheduler can learn about each night."""

import json
import shutil
from datetime import datetime, timedelta, timezone

import pandas as pd
import pytest

from hor_spark import GateError, InputError, load, run
from tests.clickstream import logs
from tests.clickstream.logs import DATES


@pytest.fixture
def night(tmp_path):
    conf = logs.MAPPING | {"source": str(logs.write_week(tmp_path / "logs")), "engine": "local"}
    conf |= {"output": str(tmp_path / "out"), "fit": {"max_depth": 0, "score_model": "tree"}}
    return lambda day, **options: (
        run(conf, date=None if day is None else DATES[day], **options).model_id
    )


def days_kept(tmp_path):
    manifests = sorted(tmp_path.glob("out/runs/*/manifest.json"))
    dates = (json.loads(file.read_text())["audit"]["period"]["date"] for file in manifests)
    return list(map(DATES.index, dates))


@pytest.mark.slow
def test_backfills_do_not_use_up_keep(night, tmp_path):
    for day in (3, 4, 1, 2, 5):
        night(day, keep=3)
    assert days_kept(tmp_path) == [3, 4, 1, 2, 5]
    night(6, keep=2)
    assert days_kept(tmp_path) == [5, 6]


@pytest.mark.parametrize("harm", [lambda file: file.unlink(), lambda file: file.write_text("")])
@pytest.mark.slow
def test_without_a_manifest_a_backfill_never_becomes_current(night, tmp_path, harm):
    latest, old = night(5), night(2)
    harm(tmp_path / "out" / "manifest.json")
    assert load(tmp_path / "out").model_id == latest != old
    night(3)
    assert load(tmp_path / "out").model_id == latest


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_run_without_a_date_stands_for_its_logs_last_day(night, tmp_path, caplog, is_recorded):
    whole = night(None)
    for file in () if is_recorded else tmp_path.glob("out/**/manifest.json"):
        manifest = json.loads(file.read_text())
        assert manifest.pop("last_day") == DATES[6]
        file.write_text(json.dumps(manifest))
    assert night(5, window=2) != whole == load(tmp_path / "out").model_id
    assert f"all dates up to {DATES[6]} stays the current one" in caplog.text
    assert night(6) == load(tmp_path / "out").model_id != whole


def test_a_backfill_leaves_the_published_scores(night, tmp_path):
    night(None, scores=str(tmp_path / "scores"))
    before = pd.read_parquet(tmp_path / "scores")
    night(2, window=2, scores=str(tmp_path / "scores"))
    assert len(before) == load(tmp_path / "out").summary()["rows"]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "scores"), before)


@pytest.mark.slow
def test_reruns_of_a_night_do_not_use_up_keep(night, tmp_path):
    for day in (3, 4, 4, 4):
        night(day, keep=3)
    assert days_kept(tmp_path) == [3, 4, 4]
    for day in (5, 5):
        night(day, keep=3)
    assert days_kept(tmp_path) == [3, 4, 5]


def test_an_earlier_attempt_does_not_answer_for_a_rerun(cli, night, tmp_path):
    begun = datetime.now(timezone(timedelta(hours=8)))
    night(3)
    asked = "status", tmp_path / "out", "--date", DATES[3], "--since"
    assert cli(*asked, str(begun))[0] == 0
    code, _, err = cli(*asked, str(datetime.now() + timedelta(seconds=1)))
    assert code == 1 and f"No run for {DATES[3]} since" in err
    code, _, err = cli(*asked, "yesterday")
    assert code == 2 and "--since" in err


def test_the_current_night_outlives_a_retention_job(night, tmp_path):
    latest = night(5)
    next(tmp_path.glob("out/runs/*/manifest.json")).unlink()
    with pytest.raises(GateError):
        night(6, min_rows=10**6)
    assert load(tmp_path / "out").model_id == latest
    shutil.rmtree(tmp_path / "out" / "runs")
    night(2)
    assert json.loads((tmp_path / "out" / "manifest.json").read_text())["model_id"] == latest


def test_status_tells_how_each_night_ended(cli, night, tmp_path):
    def status(day):
        code, out, err = cli("status", tmp_path / "out", "--date", DATES[day])
        return code, out + err

    night(3)
    with pytest.raises(GateError):
        night(4, min_rows=10**6)
    with pytest.raises(InputError):
        night(0)
    night(2)
    assert [status(day)[0] for day in range(6)] == [1, 1, 0, 0, 2, 1]
    assert "min_rows=1,000,000" in status(4)[1] and "still open" in status(0)[1]
    assert f"No run for {DATES[5]}" in status(5)[1]
    latest = json.loads(cli("status", tmp_path / "out", "--json")[1])
    assert (latest["state"], latest["date"]) == ("done", DATES[2])
    assert (tmp_path / "out" / latest["run"] / "model.json").exists()
    night(4)
    assert status(4)[0] == 0
