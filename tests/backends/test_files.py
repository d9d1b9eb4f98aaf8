"""Files that DuckDB's own readers would take otherwise than Spark's and ours."""

import gzip
import io
import re
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from hor_spark import InputError
from hor_spark.backends.on_duckdb import on_duckdb
from hor_spark.clickstream.logs.mapping import Table, Value
from hor_spark.clickstream.logs.reader import Reader
from hor_spark.io.tables import streams
from hor_spark.io.tables.file_cache import FileCache
from tests.io.tables.reading import write


def read(database, path, **how):
    """Return the sorted rows. `how` names the reader's method for each column."""
    reader = Reader(database, path, "views", Table(), "UTC", FileCache())
    columns = {
        column: getattr(reader, method)(Value(column=column)) for column, method in how.items()
    }
    return sorted(database.fetch(reader.select(columns)))


@pytest.mark.parametrize("end", ["3,c\r\n4,d\r\n", "   \n3,c\n4,d", "3,c\r4,d\r"], ids=repr)
def test_uneven_lines(database, tmp_path, end):
    (tmp_path / "a.csv").write_bytes(f"n,t\n1,a\n2,b\n{end}".encode())
    assert read(database, tmp_path / "a.csv", n="id", t="id") == list(
        zip("1234", "abcd", strict=True)
    )


@given(st.lists(st.sampled_from(["a,b", "a,b", "  ", "\n", "\n", "\r\n", "\r"]), max_size=12))
def test_even_lines_are_told_across_chunks(parts):
    text = "h\n" + "".join(parts)
    is_even = not re.search(r"\r|\n +(\n|$)", text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_CHUNK_BYTES", 8)
        for variant in (text, text.replace("\n", "\r\n")):
            answer = streams.has_even_lines(io.BytesIO(variant.encode()), "a.csv")
            assert answer == is_even or (is_even and max(map(len, variant.split("\n"))) > 7)


def test_a_flipped_bit_in_a_large_packed_file(tmp_path):
    packed = bytearray(gzip.compress(b"n,t\n" + (b"1," + b"a" * 98 + b"\n") * 200_000, 0))
    packed[packed.rindex(b"1,a")] = ord("9")
    (tmp_path / "a.csv.gz").write_bytes(packed)
    with pytest.raises(InputError, match=r"a\.csv\.gz cannot be read"), on_duckdb() as database:
        read(database, tmp_path / "a.csv.gz", n="id")


def test_parquets_odd_types(database, tmp_path):
    moment = pd.Timestamp("2018-03-01 10:00:00.123456789")
    columns = {
        "plain": pa.array([moment], pa.timestamp("ns")),
        "zoned": pa.array([moment], pa.timestamp("ns", "UTC")),
        "part": pa.array([Decimal("0.25")], pa.decimal128(2, 2)),
        "raw": ["é".encode()],
    }
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    values = read(database, tmp_path, plain="time", zoned="time", part="text", raw="id")
    assert values == [(moment.value // 1_000, moment.value // 1_000, "0.25", "é")]


def test_a_column_with_the_name_of_duckdbs_own(database, tmp_path):
    for site in (0, 1):
        write(tmp_path / f"site=s{site}" / "_keep", "")
        table = pa.table({"n": [site], "file_index": [1 - site]})
        parquet.write_table(table, tmp_path / f"site=s{site}" / "a.parquet")
    assert read(database, tmp_path, n="id", site="id") == [("0", "s0"), ("1", "s1")]
