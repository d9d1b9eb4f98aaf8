"""What earlier nights stored saves work, and never changes a result."""

import json
import os
import shutil

import pandas as pd
import pytest
from pyarrow import parquet

from hor_spark import sessionize
from hor_spark.clickstream.days.stores import InFolder
from hor_spark.io.storage.filesystems import Local
from tests.clickstream import logs
from tests.clickstream.logs import DATES, MAPPING


def night(folder, date, engine="local", output="out", **options):
    """Return the visits and their funnel."""
    sessionize(
        folder / "logs", MAPPING, engine=engine, output=folder / output, date=date, **options
    )
    funnel = json.loads((folder / output / "_audit.json").read_text())
    return logs.ordered(pd.read_parquet(folder / output)).to_csv(), funnel


def stored(folder, table, date="*"):
    return sorted((folder / "out" / "_daily").glob(f"*/{table}/hor_date={date}/*.parquet"))


@pytest.mark.parametrize("table", ["visits", "lines"])
@pytest.mark.parametrize("harm", [os.remove, lambda file: os.truncate(file, 100)])
@pytest.mark.slow
def test_days_whose_files_are_gone_or_cut_are_redone(tmp_path, caplog, table, harm):
    logs.write_week(tmp_path / "logs")
    whole = night(tmp_path, DATES[6])
    for file in stored(tmp_path, table)[1::2]:
        harm(file)
    assert night(tmp_path, DATES[6]) == whole
    assert "gone or changed, so 3 of its days are redone" in caplog.text


@pytest.mark.parametrize(("table", "rows"), [("visits", "views"), ("lines", "order lines")])
def test_rows_that_vanish_during_a_run_are_missed(tmp_path, caplog, monkeypatch, table, rows):
    logs.write_week(tmp_path / "logs")
    whole, commit = night(tmp_path, DATES[6]), InFolder.commit

    def commit_and_lose_rows(*arguments):
        commit(*arguments)
        (file,) = stored(tmp_path, table, DATES[2])
        parquet.write_table(parquet.ParquetFile(file).read()[1:], file)
        monkeypatch.undo()

    monkeypatch.setattr(InFolder, "commit", commit_and_lose_rows)
    assert night(tmp_path, DATES[6]) == whole
    assert f"{rows}, but" in caplog.text and "all days are redone" in caplog.text


def test_days_that_left_the_window_are_pruned(tmp_path):
    def days(table):
        return sorted({file.parent.name.partition("=")[2] for file in stored(tmp_path, table)})

    logs.write_week(tmp_path / "logs")
    for date in DATES[3:]:
        last = night(tmp_path, date, window=3)
    assert days("visits") == DATES[4:] and days("lines") == DATES  # old lines give prices
    night(tmp_path, DATES[2], window=3)
    assert days("visits") == DATES[:3] + DATES[4:]  # a backfill leaves the next night its days
    assert night(tmp_path, DATES[6], window=3) == last and days("visits") == DATES[4:]


def in_day_first_csv(table, file):
    times = pd.to_datetime(table.time, unit="s", utc=True).dt.strftime("%d/%m/%Y %H:%M:%SZ")
    table.assign(time=times).to_csv(file.with_suffix(".csv"), index=False, encoding="utf-16")


SAVED = {
    "csv": lambda table, file: logs.write(table, file.with_suffix(".csv")),
    "parquet": lambda table, file: table.to_parquet(file.with_suffix(".parquet"), index=False),
    "json": lambda t, file: t.to_json(file.with_suffix(".json"), orient="records", lines=True),
    "day-first": in_day_first_csv,
}


@pytest.mark.parametrize(
    ("engine", "saved"),
    [*(("local", kind) for kind in SAVED), ("spark", "parquet")],
    indirect=["engine"],
)
@pytest.mark.slow
@pytest.mark.spark_as_drill
def test_unchanged_files_are_not_opened_again(engine, saved, tmp_path, monkeypatch):
    """Old files are filled with rubbish, in a way that their sizes and times do not show."""
    entry, tables = Local.entry, logs.week(size=9_000)
    monkeypatch.setattr(
        Local,
        "entry",
        lambda self, path: (
            (listed := entry(self, path)) and listed._replace(changed=os.stat(path).st_mtime_ns)
        ),
    )

    def deliver(*dates):
        for name in ("views", "orders"):
            (tmp_path / "logs" / name).mkdir(exist_ok=True)
            rows = pd.concat(logs.on(tables[name], date) for date in dates)
            SAVED[saved](rows, tmp_path / "logs" / name / dates[0])

    logs.write(tables["users"], tmp_path / "logs" / "users.csv")
    deliver(*DATES[:4]), deliver(DATES[4]), deliver(DATES[5])
    night(tmp_path, DATES[5], engine, window=5)
    deliver(DATES[6])
    shutil.copytree(tmp_path / "logs", tmp_path / "sound" / "logs")
    for file in (file for date in DATES[:5] for file in tmp_path.glob(f"logs/*/{date}.*")):
        before = file.stat()
        file.write_bytes(b"\x1f\x8b".ljust(before.st_size, b"\xff"))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    expected = night(tmp_path / "sound", DATES[6], window=5)
    assert night(tmp_path, DATES[6], engine, window=5) == expected
