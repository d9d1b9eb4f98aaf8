"""Outputs are replaced whole, by one writer at a time, and only where they are ours."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from hor_spark import InputError, load
from hor_spark.io.storage import filesystems, locks
from hor_spark.io.storage.arrow import Arrow
from hor_spark.io.storage.hadoop import Hadoop
from hor_spark.io.storage.parts import replacing
from hor_spark.io.storage.paths import StoragePath, storage_path, without_secrets
from hor_spark.io.tables.opening import opened
from hor_spark.options import FitOptions, OutputOptions
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.runner import run_table
from tests.samples import MIXED, fit, mixed_table

COLUMNS = ["--treatment", "t", "--outcome", "y", "--features", ",".join(MIXED)]


@pytest.fixture
def table(tmp_path):
    mixed_table(0).to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


@pytest.fixture(params=["local", pytest.param("hadoop", marks=pytest.mark.spark), "arrow", "s3"])
def folder(request, tmp_path):
    if request.param == "hadoop":
        request.getfixturevalue("spark")
        return storage_path(f"viewfs://test/mount/{tmp_path.name}/a b")
    if request.param == "arrow":
        return StoragePath(f"{tmp_path.as_uri()}/a", Arrow(f"{tmp_path.as_uri()}/a"))
    if request.param == "s3":
        return storage_path(f"{request.getfixturevalue('bucket')}/a b")
    return storage_path(tmp_path / "a b")


@pytest.mark.short
def test_every_file_system_does_the_same(folder):
    assert (folder.entry(), folder.children()) == (None, [])
    for text in ("first", "é" * 3_000_000):
        (folder / "x" / "y.txt").replace(text)
        assert (folder / "x" / "y.txt").read().decode() == text
    assert (folder / "x").children() == [folder / "x" / "y.txt"]
    (folder / "x" / "y.txt").move(folder / "z" / "y.txt")
    assert (folder / "z" / "y.txt").read(2).decode() == "é"
    assert (folder / "z").is_folder() and not (folder / "x" / "y.txt").entry()
    with pytest.raises(FileNotFoundError):
        (folder / "absent").read()
    with pytest.raises(InputError, match="not a run folder"):
        locks.check_output(folder, "run")
    folder.remove()
    with locks.locked(folder, "run"):
        assert len(folder.children()) == 2
    assert [child.name for child in folder.children()] == [locks.MARKER]


def assert_never_absent(file, on_disk):
    file.replace("0")
    done, seen = threading.Event(), set()

    def watch():
        while not done.is_set():
            seen.add(on_disk.exists())

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        try:
            for number in range(20):
                file.replace(str(number))
        finally:
            done.set()
    assert seen == {True} and file.read() == b"19" and file.parent.children() == [file]


@pytest.mark.parametrize("scheme", ["file", "s3a"])
def test_hadoop_replaces_a_file_that_is_never_absent(spark, mounted, monkeypatch, scheme):
    """The JVM here has no object store, so a mounted folder is treated as one."""
    if scheme == "s3a":
        monkeypatch.setattr(Hadoop, "_scheme_of", staticmethod(lambda path: scheme))
    file = storage_path(f"viewfs://test/mount/{scheme}/manifest.json")
    assert_never_absent(file, mounted / scheme / "manifest.json")


class Killed(BaseException):
    pass


def stopped_at(step, patch, work):
    """From that change to a file on, nothing more reaches the disk, as after `kill -9`."""
    changes = count()

    def dying(original):
        def change(*arguments):
            if next(changes) >= step:
                raise Killed
            return original(*arguments)

        return change

    with patch.context() as patched:
        for name in ("write", "move", "remove"):
            patched.setattr(filesystems.Local, name, dying(getattr(filesystems.Local, name)))
        try:
            work()
        except Killed:
            return True
    return False


@pytest.fixture
def dead_owners(monkeypatch):
    monkeypatch.setattr(locks, "_has_died", lambda content: True)


@pytest.mark.slow
def test_a_run_that_dies_at_any_step_leaves_a_whole_one(table, tmp_path, monkeypatch, dead_owners):
    def publish(depth):
        options = FitOptions(treatment="t", outcome="y", features=",".join(MIXED), max_depth=depth)
        pipeline = TablePipeline(
            source=str(table), output=tmp_path / "out", fit=options, publish=OutputOptions(keep=1)
        )
        return run_table(pipeline).model_id

    new, old, seen = publish(2), publish(1), []
    while stopped_at(len(seen), monkeypatch, lambda: publish(2)):
        manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
        seen.append(load(tmp_path / "out").model_id)
        for name in manifest["files"]:
            assert seen[-1] in (tmp_path / "out" / manifest["run"] / name).read_text()
        assert publish(1) == old
        assert len(list((tmp_path / "out").rglob("*"))) == 13  # a run and its copy, no litter
    assert len(seen) > 15 and seen == [old] * seen.count(old) + [new] * seen.count(new)


def test_a_table_that_dies_at_any_step_stays_whole(tmp_path, monkeypatch, dead_owners):
    names = count()

    def write(value):
        with locks.locked(tmp_path, "scores") as lock, replacing(lock) as draft:
            os.makedirs(draft.path)
            for _ in range(3):
                pd.DataFrame({"x": [value]}).to_parquet(
                    (draft / f"part_draft-{next(names)}.parquet").path
                )

    write(1)
    for step in count():
        if not stopped_at(step, monkeypatch, lambda: write(2)):
            break
        with opened(tmp_path, "local") as table:
            assert table["x"].to_pylist() in ([1] * 3, [2] * 3)
        if (tmp_path / "_SUCCESS").exists():
            assert pd.read_parquet(tmp_path).x.tolist() == table["x"].to_pylist()
        write(1)
        assert pd.read_parquet(tmp_path).x.tolist() == [1] * 3
    assert step > 10
    (tmp_path / "part-time.md").write_text("a user's notes")
    write(3)
    assert (tmp_path / "part-time.md").exists()


def test_writers_take_turns(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.05)
    counter = storage_path(tmp_path) / "counter"

    def add():
        for _ in range(10):
            with locks.locked(tmp_path, "run"):
                counter.replace(str(int(counter.read() if counter.is_file() else 0) + 1))

    threads = [threading.Thread(target=add) for _ in range(4)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert counter.read() == b"40"


def test_a_silent_writer_loses_its_turn_and_cannot_publish(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "ABANDONED_SECONDS", 0.1)
    with locks.locked(tmp_path, "run") as silent, locks.locked(tmp_path, "run") as next_one:
        next_one.confirm()
        with pytest.raises(RuntimeError, match="took over"):
            silent.confirm()


@pytest.mark.slow
def test_commands_that_race_leave_one_consistent_output(table, tmp_path):
    command = [
        sys.executable,
        "-m",
        "hor_spark",
        "fit",
        table,
        *COLUMNS,
        "--output",
        tmp_path / "o",
    ]
    racers = [subprocess.Popen([*command, "--max-depth", str(depth)]) for depth in range(3)]
    assert [racer.wait() for racer in racers] == [0] * 3
    manifest = json.loads((tmp_path / "o" / "manifest.json").read_text())
    assert all(manifest["model_id"] in (tmp_path / "o" / f).read_text() for f in manifest["files"])
    assert len({load(run).model_id for run in (tmp_path / "o" / "runs").iterdir()}) == 3


def test_a_file_that_is_no_model_is_not_overwritten(table):
    with pytest.raises(InputError, match="not overwritten"):
        fit(table, ["whole"]).save(table)


def test_no_cell_of_the_scores_is_a_formula(cli, engine, table, tmp_path):
    fit(table, ["whole"]).save(tmp_path / "model.json")
    notes = ["=1+1", "@sum(A1)", "-2+3", "-2.5", "-", "plain"]
    pa.parquet.write_table(pa.table({"whole": [1] * 6, "=note": notes}), tmp_path / "in.parquet")
    arguments = [tmp_path / "model.json", tmp_path / "in.parquet", "--engine", engine]
    assert cli("score", *arguments, "--output", tmp_path / "o.csv")[0] == 0
    got = pd.read_csv(next((tmp_path / "o.csv").glob("*.csv"), tmp_path / "o.csv"), dtype=str)
    assert got["'=note"].tolist() == ["'=1+1", "'@sum(A1)", "'-2+3", "-2.5", "-", "plain"]


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("s3a://KEY:se/cret@bucket/logs", "s3a://bucket/logs"),
        ("x://me:pa@ss@host/a", "x://host/a"),
        ("x://host:8020/a@b/c", "x://host:8020/a@b/c"),
        ("https://token@host/a.csv?sig=secret&x=1", "https://host/a.csv"),
        ("abfss://container@account/logs/2018-03-0?", "abfss://container@account/logs/2018-03-0?"),
    ],
)
def test_secrets_are_left_out(uri, shown):
    assert without_secrets(uri) == shown
