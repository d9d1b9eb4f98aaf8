"""Files are scored a piece at a time, to the same rows as if they were read whole."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, orc, parquet

from hor_spark import HORForest
from hor_spark.engine import base, local
from hor_spark.host import memory, spill
from hor_spark.io.tables import auto_engine
from hor_spark.io.tables.files import find_files
from hor_spark.io.tables.formats import columnar, delimited, json_lines
from hor_spark.io.tables.opening import opened
from tests.io.tables.reading import write
from tests.samples import MIXED, fit, mixed_table

TABLE = mixed_table(0).assign(row=range(3_000), code=[*map(str, range(2_999)), "007"])
TABLE["note"] = np.where(TABLE.row % 50, "plain", 'two\n"lines", here')
TABLE.loc[2_990, "note"] = "café"
WRITERS = {
    "csv": lambda file: TABLE.to_csv(file, index=False),
    "csv.gz": lambda file: TABLE.to_csv(file, index=False, sep=";", encoding="cp1252"),
    "txt": lambda file: TABLE.to_csv(file, index=False, sep="\t", encoding="utf-16"),
    "jsonl": lambda file: TABLE.to_json(file, orient="records", lines=True),
    "json": lambda file: TABLE.to_json(file, orient="records", indent=1),
    "parquet": lambda file: TABLE.to_parquet(file, row_group_size=700),
    "feather": lambda file: feather.write_feather(TABLE, file, chunksize=700),
    "orc": lambda file: orc.write_table(pa.table(TABLE), file),
}


def in_small_pieces(patch, size=4_000):
    for module in (columnar, delimited):
        patch.setattr(module, "PIECE_BYTES", size)
    patch.setattr(delimited, "END_BYTES", size // 4)
    patch.setattr(json_lines, "_PIECE_VALUES", 3_000)
    patch.setattr(spill, "HELD_BYTES", 2 * size)
    patch.setattr("hor_spark.io.tables.streams._START_BYTES", 1_000)


@pytest.fixture(scope="module")
def model():
    return fit(TABLE, MIXED)


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_streams_to_the_same_scores(cli, model, tmp_path, monkeypatch, ending):
    WRITERS[ending](file := tmp_path / f"a.{ending}")
    model.save(tmp_path / "model.json")
    in_small_pieces(monkeypatch)
    with opened(file, "local", streams=True) as rows:
        assert ending == "orc" or len(list(rows.batches())) > 3
    expected = model.transform(TABLE, actions=True)
    for name, read in (("s.parquet", pd.read_parquet), ("s.csv.gz", read_text)):
        arguments = tmp_path / "model.json", file, "--actions", "--output", tmp_path / name
        assert cli("score", *arguments)[0] == 0
        scored = read(tmp_path / name)[expected.columns]
        pd.testing.assert_frame_equal(scored, expected, check_dtype=False)


def read_text(file):
    return pd.read_csv(file, dtype={"code": str, "hor_arm": str})


CELL = st.text('a ,"\n5', max_size=6).map(str.strip).filter(bool)


@settings(max_examples=25)
@given(cells=st.lists(CELL, min_size=1, max_size=9), size=st.integers(400, 900))
def test_a_piece_never_ends_within_quotes(tmp_path_factory, cells, size):
    frame = pd.DataFrame({"row": range(400), "text": ["x" + own for own in np.resize(cells, 400)]})
    file = write(tmp_path_factory.mktemp("quotes") / "a.csv", frame.to_csv(index=False))
    with pytest.MonkeyPatch.context() as patch:
        in_small_pieces(patch, size)
        with opened(file, "local", streams=True) as rows:
            assert pa.concat_tables(rows.batches()).to_pydict() == frame.to_dict("list")


@pytest.mark.parametrize("last", ["Grand Total,4498500", "\nSource: the tills"])
def test_a_streamed_file_loses_its_totals_and_footer(tmp_path, monkeypatch, last):
    file = write(tmp_path / "a.csv", TABLE[["colour", "row"]].to_csv(index=False) + last)
    in_small_pieces(monkeypatch)
    with opened(file, "local", streams=True) as rows:
        assert pa.concat_tables(rows.batches())["row"].to_pylist() == list(range(3_000))


def test_a_fault_far_down_names_its_line_and_leaves_no_output(cli, model, tmp_path, monkeypatch):
    file = write(tmp_path / "a.csv", TABLE[MIXED].to_csv(index=False) + "1,2,3,red,4\n" * 600)
    model.save(tmp_path / "model.json")
    in_small_pieces(monkeypatch)
    code, _, said = cli("score", tmp_path, file, "--output", tmp_path / "s.csv")
    assert code == 2 and "line 3002, has 5 fields" in said
    assert sorted(own.name for own in tmp_path.iterdir()) == ["a.csv", "model.json"]


def test_new_rows_stream_to_the_same_policy(tmp_path, monkeypatch):
    """The forest's holdout follows the rows' positions, which the turns of a stream must keep."""
    for module in (base, local):
        monkeypatch.setattr(module, "BLOCK_ROWS", 100)
    monkeypatch.setattr(spill, "HELD_BYTES", 2_000)
    TABLE.to_parquet(file := tmp_path / "a.parquet")
    forest = fit(TABLE, MIXED, HORForest, trees=10)
    options = {"price": 10, "contact_cost": 0.1, "confounders": ["whole"]}
    for own in (options, options | {"cluster": "code"}):
        assert forest.policy(file, **own) == forest.policy(TABLE, **own)


def test_a_file_without_rows_gives_scores_without_rows(cli, model, tmp_path):
    model.save(tmp_path / "model.json")
    TABLE[:0].to_parquet(tmp_path / "a.parquet")
    assert cli("score", tmp_path, tmp_path / "a.parquet", "--output", tmp_path / "s.pq")[0] == 0
    assert list(pd.read_parquet(tmp_path / "s.pq"))[-1] == "hor_effect"


HELD = """
import json, sys, pyarrow
from hor_spark.cli import main
try:
    main(json.loads(sys.argv[1]))
finally:
    print(pyarrow.default_memory_pool().max_memory())
"""


def test_the_table_is_never_held_whole(model, tmp_path):
    """Arrow's own count of its bytes is exact, unlike the process's."""
    rows = pa.concat_tables([pa.table(TABLE)] * 1_000)
    parquet.write_table(rows, tmp_path / "a.parquet")
    model.save(tmp_path / "model.json")
    arguments = ["score", tmp_path, tmp_path / "a.parquet", "--output", tmp_path / "s.parquet"]
    command = [sys.executable, "-c", HELD, json.dumps(list(map(str, arguments)))]
    held = int(subprocess.run(command, capture_output=True, check=True).stdout)
    assert parquet.read_metadata(tmp_path / "s.parquet").num_rows == len(rows)
    assert held < rows.nbytes / 2


@pytest.mark.parametrize("ending", WRITERS)
def test_a_files_rows_are_estimated_however_it_is_packed(tmp_path, ending):
    WRITERS[ending](file := tmp_path / f"a.{ending}")
    assert find_files(file).extent().rows == pytest.approx(3_000, rel=0.2)


def test_auto_goes_by_rows_and_by_a_containers_limit(tmp_path, monkeypatch):
    parquet.write_table(pa.table({"x": np.zeros(5_000_000)}), tmp_path / "a.parquet")
    files = find_files(tmp_path / "a.parquet")
    assert files.size < 100_000 and not auto_engine.suits_spark(files, False)
    write(tmp_path / "groups" / "pod" / "memory.max", "300000000\n")
    write(tmp_path / "groups" / "pod" / "job" / "memory.max", "max\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", write(tmp_path / "cgroup", "0::/pod/job\n"))
    assert memory.usable_memory() == 300_000_000
    assert auto_engine.suits_spark(files, streams=False) and not auto_engine.suits_spark(
        files, streams=True
    )
    write(tmp_path / "groups" / "memory" / "memory.limit_in_bytes", "200000000\n")
    write(tmp_path / "cgroup", "5:cpu:/a\n4:memory:/docker/b\n")
    assert memory.usable_memory() == 200_000_000
