"""What the engines spell differently gives the same values. Python is the judge."""

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark.backends.on_duckdb import on_duckdb
from hor_spark.backends.on_spark import on_spark
from hor_spark.backends.sql_text import among, listed, literal, name, ranked, rounded
from hor_spark.backends.xxhash import xxhash64
from hor_spark.model.spellings import BLANK

AWKWARD = ["it's", 'a "b"', "back\\slash", "$div(1, 2)", "a,(b", "`", "é漢\x1f", "${x}", "{0}", ""]


def values(database, *expressions):
    return list(database.fetch(f"(SELECT {listed(expressions)})")[0])


@pytest.mark.short
def test_expressions(database):
    expected = {
        "$div(-7, 2)": -3,
        "$pmod(-7, 3)": 2,
        "$shift(-8, 1)": -4,
        "$xor(5, 3)": 6,
        "$pick(1, 'a', 'b')": "b",
        "$trim(' a b ')": "a b",
        "$strip('.a.', '.')": "a",
        f"$bytes({literal('é')})": 2,
        f"$digits({literal(1.5e-7)})": "1.5E-7",
        f"$digits({literal(1e8)})": "1.0E8",
        f"$digits({literal(0.25)})": "0.25",
        "$clock(1519862461)": "2018-03-01 00:01:01",
        "$wall_of_text('2018-03-01 24:00:00')": None,
        "$to_wall(1519862400000000, 'Asia/Kolkata')": (1519862400 + 19_800) * 10**6,
        among("'b'", ["a", "b"]): True,
        rounded(f"{literal(10.005)} - 10"): 0.005,
    }
    assert dict(zip(expected, values(database, *expected), strict=True)) == expected


def test_a_null_ranks_first(database):
    rows = database.given(pa.table({"a": [1, None, 0], "b": ["x", "y", "z"]}))
    rank = ranked(a="a", b="b")
    assert database.fetch(f"(SELECT (min({rank})).b, (max({rank})).b FROM {rows})") == [("y", "x")]


def test_awkward_texts_and_names_stay_as_they_are(database):
    assert values(database, *map(literal, AWKWARD)) == AWKWARD
    names = [column for column in AWKWARD if column and column != "${x}"]
    rows = database.given(pa.table({column: [column] for column in names}))
    assert database.fetch(f"(SELECT {listed(map(name, names))} FROM {rows})") == [tuple(names)]


def test_any_text_is_a_literal():
    with on_duckdb() as database:

        @given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
        def check(text):
            assert values(database, literal(text)) == [text]

        check()


def test_our_hash_is_sparks(spark):
    texts = ["é" * (size % 3) + "abcdefghij"[size % 10] * size for size in range(80)]
    columns = {"a": pa.array(range(-40, 40), pa.int32()), "b": texts, "c": [2**40] * 80}
    table = pa.table(columns)
    with on_spark(spark) as database:
        hashes = database.fetch(
            f"(SELECT xxhash64(a, b, c) FROM {database.given(table)} ORDER BY a)"
        )
    assert xxhash64(*table.columns).to_pylist() == [value for (value,) in hashes]


def test_a_first_letter_can_rule_out_a_blank():
    """`parsers.null_if_blank` relies on it."""
    assert not [blank for blank in BLANK if "0" <= blank < ":" or "a" <= blank < "m"]
