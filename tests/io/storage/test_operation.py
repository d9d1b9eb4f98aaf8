"""Modes, signals, misplaced outputs and stalls, as a scheduled job meets them."""

import json
import os
import signal
import stat
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from hor_spark import InputError, run, sessionize
from hor_spark.host.scratch import scratch_folder
from hor_spark.io.storage import filesystems, locks
from hor_spark.io.storage.output_overlap import require_outside
from hor_spark.io.tables import writers
from tests.clickstream import logs
from tests.samples import fit, two_groups

TABLE = two_groups(np.arange(1_000) // 100)
FLAGS = "--treatment", "t", "--outcome", "y", "--features", "x"


@pytest.fixture
def stored(tmp_path):
    """A model, and a folder with its table."""
    (tmp_path / "in").mkdir()
    TABLE.to_parquet(tmp_path / "in" / "a.parquet")
    fit(TABLE).save(tmp_path / "model.json")
    return tmp_path / "model.json", tmp_path / "in"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("name", ["s.csv", "s.parquet"])
def test_rewritten_scores_keep_their_mode(cli, engine, stored, tmp_path, name):
    output, usual = tmp_path / name, mode(stored[1] / "a.parquet")
    assert cli("score", *stored, "--output", output)[0] == 0
    assert mode(output) == usual == mode(stored[0])
    output.chmod(0o600)
    for _ in range(2):  # on Spark, a folder takes the file's place and is then rewritten
        assert cli("score", *stored, "--output", output, "--engine", engine)[0] == 0
        assert {mode(part) for part in output.glob("part*")} <= {0o600}
        assert mode(output) == (0o700 if output.is_dir() else 0o600)


def test_models_and_reports_keep_theirs(cli, stored, tmp_path):
    for _ in range(2):
        fit(TABLE).save(stored[0])
        assert cli("fit", stored[1], *FLAGS, "--output", tmp_path / "out")[0] == 0
        modes = [mode(file) for file in (stored[0], tmp_path / "out" / "report.html")]
        for file in (stored[0], tmp_path / "out" / "report.html"):
            file.chmod(0o640)
    assert modes == [0o640, 0o640]


def test_drafts_are_private(cli, stored, tmp_path, monkeypatch):
    write, modes = writers._write_arrow, []

    def watched(table, path, name):
        write(table, path, name)
        modes.append((mode(path.parent), mode(path)))

    monkeypatch.setattr(writers, "_write_arrow", watched)
    assert cli("score", *stored, "--output", tmp_path / "s.csv")[0] == 0
    assert modes == [(0o700, 0o600)]


# It sends itself the signal from within a query that would not end, or while it writes scores.
STOPPED = """
import os, sys, threading
import hor_spark
from hor_spark.cli import main
from hor_spark.backends.on_duckdb import OnDuckDB
from hor_spark.io.tables import writers

number, entry, *arguments = sys.argv[1:]
def endless(database, *_, **__):
    threading.Timer(0.2, os.kill, [os.getpid(), int(number)]).start()
    database._connection.sql("SELECT sum(hash(range)) FROM range(1000000000000)").fetchall()
OnDuckDB.write = endless
writers._write_batches = lambda *_: os.kill(os.getpid(), int(number))
main(arguments) if entry == "command" else hor_spark.run(arguments[1], engine="local")
"""


def stopped(tmp_path, number, *arguments, entry="command"):
    (tmp_path / "tmp").mkdir(exist_ok=True)
    return subprocess.run(
        [sys.executable, "-c", STOPPED, str(int(number)), entry, *map(str, arguments)],
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp")},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        capture_output=True,
        text=True,
        timeout=60,
    )


@pytest.fixture
def pipeline(tmp_path):
    logs.write_week(tmp_path / "logs")
    keys = 'user = "user"\nitem = "item"\ntime = "time"\n'
    prices = 'original_price = "original"\nfinal_price = "final"\n'
    tables = f'[views]\npath = "views"\n{keys}[orders]\npath = "orders"\n{keys}{prices}'
    (tmp_path / "shop.toml").write_text(f'source = "logs"\noutput = "out"\n{tables}')
    return tmp_path / "shop.toml"


@pytest.mark.parametrize(
    ("number", "entry", "cause", "code"),
    [
        (signal.SIGTERM, "command", "Interrupted by SIGTERM.", 143),
        (signal.SIGINT, "command", "Interrupted by Ctrl-C.", 130),
        (signal.SIGTERM, "call", "Interrupted by SIGTERM.", -signal.SIGTERM),
    ],
)
def test_a_signal_in_a_query_cleans_up_and_is_named(pipeline, tmp_path, number, entry, cause, code):
    done = stopped(tmp_path, number, "run", pipeline, "--engine", "local", entry=entry)
    assert done.returncode == code and "Traceback" not in done.stderr
    assert entry == "call" or done.stderr.endswith(f"Error: {cause}\n")
    status = json.loads((tmp_path / "out" / "status" / "undated.json").read_text())
    assert (status["state"], status["message"]) == ("failed", cause)
    left = [
        *(tmp_path / "tmp").iterdir(),
        *tmp_path.glob("out/_claim*"),
        *tmp_path.glob("out/runs/*"),
    ]
    assert not left and not list(tmp_path.glob("out/_daily/held*"))


def test_a_later_run_clears_what_a_kill_left(cli, stored, tmp_path):
    arguments = "score", *stored, "--output", tmp_path / "s.csv"
    assert stopped(tmp_path, signal.SIGKILL, *arguments).returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".s.csv*"))
    assert cli(*arguments)[0] == 0 and not list(tmp_path.glob(".s.csv*"))
    assert stopped(tmp_path, signal.SIGTERM, *arguments).returncode == 143
    assert not list(tmp_path.glob(".s.csv*")) and (tmp_path / "s.csv").stat().st_size


def test_spilled_rows_of_a_killed_run_go_and_those_of_a_live_one_stay(pipeline, tmp_path):
    with scratch_folder(str(tmp_path / "tmp")) as live:
        stopped(tmp_path, signal.SIGKILL, "run", pipeline, "--engine", "local")
        assert len(list((tmp_path / "tmp").iterdir())) == 2
        with scratch_folder(str(tmp_path / "tmp")) as later:
            assert set((tmp_path / "tmp").iterdir()) == {live, later}


@pytest.mark.parametrize(
    ("source", "output", "is_file", "is_refused"),
    [
        ("in", "in/s.parquet", True, True),
        ("in", "in/deep/er", False, True),
        ("in/*.parquet", "in/s.parquet", True, True),
        ("in/*/*.parquet", "in/scores", False, True),
        ("in", "link/s.parquet", True, True),
        ("s3a://shop/in", "s3://shop/in/s.csv", True, True),
        ("in/*.parquet", "in/s.csv", True, False),
        ("in", "in/_scores", False, False),
        ("in", "input-scores", False, False),
        ("out/runs/7/visits", "out", False, False),
    ],
)
def test_which_outputs_lie_within_an_input(
    tmp_path, monkeypatch, source, output, is_file, is_refused
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("in")
    try:
        require_outside([source], output, are_files=is_file)
    except InputError:
        assert is_refused
    else:
        assert not is_refused


def test_every_command_refuses_an_output_within_its_input(cli, stored, tmp_path):
    inside = "--output", stored[1] / "more"
    for arguments in (("score", *stored), ("policy", *stored), ("fit", stored[1], *FLAGS)):
        code, _, stderr = cli(*arguments, *inside)
        assert code == 2 and "lies within the input" in stderr
    source, inner = logs.write_week(tmp_path / "logs"), str(tmp_path / "logs" / "views" / "more")
    for option in ("output", "visits", "scores"):
        with pytest.raises(InputError, match="lies within the input"):
            run(logs.MAPPING, source=source, **{option: inner})
    with pytest.raises(InputError, match="lies within the input"):
        sessionize(source, logs.MAPPING, output=inner)
    assert not list(tmp_path.rglob("more"))


@pytest.mark.parametrize("rival_has_gone", [False, True])
def test_a_heartbeat_that_stalls_does_not_bring_its_claim_back(
    tmp_path, monkeypatch, rival_has_gone
):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(locks, "ABANDONED_SECONDS", 0.5)
    write, may_go_on, has_written = filesystems.Local.write, threading.Event(), threading.Event()
    with locks.locked(tmp_path, "run") as stalled:

        def hanging(system, path, content):
            is_stalled = path == stalled.file.path and may_go_on.wait()
            write(system, path, content)
            if is_stalled:
                has_written.set()

        def wake_and_fail():
            may_go_on.set(), has_written.wait()
            for _ in range(3):
                with pytest.raises(RuntimeError, match="took over"):
                    stalled.confirm()
                time.sleep(0.03)

        monkeypatch.setattr(filesystems.Local, "write", hanging)
        with locks.locked(tmp_path, "run") as rival:
            if not rival_has_gone:
                wake_and_fail()
            rival.confirm()
        wake_and_fail()


def test_mistakes_get_one_line(cli, stored, pipeline):
    code, _, stderr = cli("status", stored[0])
    assert (code, stderr) == (
        2,
        f"Error: {stored[0]} is a file. Give the run's output folder, which holds status/.\n",
    )
    for limit in ("lots", "4", "0GB"):
        code, _, stderr = cli("run", pipeline, "--memory-limit", limit)
        assert code == 2 and stderr.endswith(
            f"{limit!r} is not an amount of memory such as 512MB or 4GB.\n"
        )


def test_the_status_file_names_what_the_engine_ran_into(pipeline, tmp_path):
    with pytest.raises(MemoryError):
        run(pipeline, engine="local", memory_limit="12MB")
    status = json.loads((tmp_path / "out" / "status" / "undated.json").read_text())
    assert "Raise memory_limit" in status["message"]
