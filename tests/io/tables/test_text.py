"""Text is the same value by every route, and what only passes through is unchanged."""

import json
import subprocess
import sys
import unicodedata

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark import HORTree, InputError, load
from hor_spark.io.tables.request import Use
from hor_spark.io.tables.spelled import PARSERS
from hor_spark.io.tables.streams import as_utf8
from hor_spark.io.tables.text_types import Clues, typed
from tests.io.tables.reading import rows, write
from tests.samples import fit, found, two_groups

NUMBERS = two_groups(np.arange(1_200) // 12)
HALVES = [0] * 600 + [1] * 600
OUT_OF_BAG_VARIANCE_FACTOR = {
    "lookalikes": ["Le\u00a0Mans", "３号館"],
    "decomposed": [unicodedata.normalize("NFD", name) for name in ("Köln", "Nîmes")],
    "padded": [" web", "app  "],
}


def sides(segments):
    return [len(set(segments[:600])), len(set(segments[600:])), len(set(segments))]


@pytest.mark.parametrize("kind", OUT_OF_BAG_VARIANCE_FACTOR)
@pytest.mark.parametrize("fitted_from", ["file", "frame"])
def test_a_category_is_the_same_by_every_route(engine, tmp_path, kind, fitted_from, request):
    frame = two_groups(np.repeat(OUT_OF_BAG_VARIANCE_FACTOR[kind], 600))
    frame.to_csv(tmp_path / "a.csv", index=False)
    model = fit(tmp_path / "a.csv" if fitted_from == "file" else frame, engine=engine)
    again = pd.read_csv(tmp_path / "a.csv")
    routes = [model.transform(data).hor_segment for data in (tmp_path / "a.csv", again)]
    routes += [duckdb.sql(f"SELECT {model.to_sql('duckdb')} AS s FROM again").df().s]
    if engine == "spark":
        on_spark = request.getfixturevalue("spark").createDataFrame(again)
        routes += [model.transform(on_spark).toPandas().hor_segment]
    assert [sides(list(route)) for route in routes] == [[1, 1, 2]] * len(routes)


def test_a_released_model_still_finds_the_text_that_its_reader_rewrote(cli, engine, tmp_path):
    fit(two_groups(np.repeat(["Le Mans", "3号館"], 600))).save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())
    del stored["options"]["goal"]  # as the first release wrote it
    stored["format_version"] = 1
    (tmp_path / "model.json").write_text(json.dumps(stored))
    pd.DataFrame({"x": np.repeat(OUT_OF_BAG_VARIANCE_FACTOR["lookalikes"], 600)}).to_csv(
        tmp_path / "a.csv"
    )
    files = [tmp_path / "model.json", tmp_path / "a.csv", "--output", tmp_path / "s.parquet"]
    assert cli("score", *files, "--engine", engine)[0] == 0
    assert sides(list(pd.read_parquet(tmp_path / "s.parquet").hor_segment)) == [1, 1, 2]
    assert load(tmp_path / "model.json").model_id == stored["model_id"]


PASSED = {
    "client": ["1400000001.1609840007", "1400000001.1609840008"],
    "build": ["1.1", "1.10"],
    "code": ["12e3", "7"],
    "chapter": ["1.10", "2.10"],
    "phone": ["+4915112", "+4915113"],
    "zip": ["01234", "12345"],
    "when": ["03/04/2018", "04/03/2018"],
    "fee": ["$5", "1,000"],
    "children": ["None", "2"],
    "tick": ["2018-04-03 10:00:00.123456789", "2018-04-03 10:00:00.1"],
}


@pytest.mark.short
def test_columns_that_only_pass_through_are_unchanged(cli, engine, tmp_path):
    plain = {
        "n": [1, 2],
        "share": [0.1 + 0.2, 1e-07],
        "price": ["1.5", "2.25"],
        "ok": [True, False],
    }
    pd.DataFrame({"x": [0, 99], **PASSED, **plain}).to_csv(tmp_path / "a.csv", index=False)
    fit(NUMBERS).save(tmp_path / "model.json")
    files = [tmp_path / "model.json", tmp_path / "a.csv", "--output", tmp_path / "s.parquet"]
    assert cli("score", *files, "--engine", engine)[0] == 0
    scored = pd.read_parquet(tmp_path / "s.parquet").sort_values("x").to_dict("list")
    expected = PASSED | plain | {"price": [1.5, 2.25]}
    assert {name: scored[name] for name in expected} == expected


def test_long_dotted_ids_stay_apart_as_clusters(tmp_path):
    frame = NUMBERS.assign(user=[f"1400000001.16098400{n % 90 + 10}" for n in range(1_200)])
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert found(fit(tmp_path / "a.csv", cluster="user")) == found(fit(frame, cluster="user"))


@pytest.mark.parametrize(
    "title", ["Sales report;March;", "Region;North;East;West\n;;\nt", "a;b;c\n1;2;3\n"]
)
def test_the_header_is_the_first_line_with_the_columns_asked_for(engine, tmp_path, title):
    write(tmp_path / "a.csv", f"{title}\n{NUMBERS.to_csv(index=False, sep=';')}")
    assert found(fit(tmp_path / "a.csv", engine=engine)) == found(fit(NUMBERS))


def test_every_spelling_of_missing_among_numbers_is_counted(engine, tmp_path, caplog):
    gaps = ["\\N", "None", "#DIV/0!", "#VALUE!", "<NA>", "-", ".", "?"]
    frame = NUMBERS.assign(x=[*gaps, *NUMBERS.x[8:]], y=[*NUMBERS.y[:-1], "\\N"])
    frame.to_csv(tmp_path / "a.csv", index=False)
    clean = NUMBERS.assign(x=NUMBERS.x.mask(NUMBERS.index < 8), y=NUMBERS.y[:-1])
    assert found(fit(tmp_path / "a.csv", engine=engine)) == found(fit(clean))
    assert "column 'x' holds" in caplog.text and "in 8 records, read as missing" in caplog.text


@pytest.mark.parametrize(
    ("arms", "control", "expected"),
    [
        (["none", "10"], "none", 1_200),
        (["None", "10", "20"], "10", 1_200),
        ([0, 1, "None"], None, 800),
    ],
)
def test_none_is_an_arm_unless_zero_is(engine, tmp_path, arms, control, expected):
    NUMBERS.assign(t=arms * (1_200 // len(arms))).to_csv(tmp_path / "a.csv", index=False)
    assert fit(tmp_path / "a.csv", control=control, engine=engine).summary()["rows"] == expected


def test_a_file_without_a_header_says_so_and_takes_names(cli, engine, tmp_path):
    NUMBERS.to_csv(tmp_path / "a.csv", index=False, header=False, sep=";")
    command = ["fit", tmp_path / "a.csv", "--treatment", "t", "--outcome", "y", "--features", "x"]
    status, _, err = cli(*command, "--engine", engine)
    assert status == 2 and "seems to have no header" in err and "--columns" in err
    assert found(fit(tmp_path / "a.csv", columns="x,t,y", engine=engine)) == found(fit(NUMBERS))
    with pytest.raises(InputError, match="line 1, has 3 fields for 4 names"):
        fit(tmp_path / "a.csv", columns="x,t,y,z", engine=engine)


def test_rs_short_header_is_named_with_the_way_out(engine, tmp_path):
    NUMBERS.to_csv(tmp_path / "a.txt", sep="\t", index_label=False)
    with pytest.raises(InputError, match=r"line 2, has 4 fields for 3 names.*row\.names = FALSE"):
        HORTree(treatment="t", outcome="y", features="x", engine=engine).fit(tmp_path / "a.txt")


def test_rows_with_further_separators_keep_their_places(engine, tmp_path):
    write(tmp_path / "a.csv", 'a,b\n1,x,\n\n2,"y\nz"\n,\n3,"p,q",,\n \n4,w\n')
    pairs = [tuple(row.values()) for row in rows(tmp_path / "a.csv", engine)]
    assert pairs == [(1, "x"), (2, "y\nz"), (3, "p,q"), (4, "w")]


@pytest.mark.parametrize("tail", ['"open\n1,b\n', '"open\n1,b\n2,"c"\n', '"a"b\n'])
def test_a_stray_quote_far_down_swallows_no_rows(engine, tmp_path, tail):
    write(tmp_path / "a.csv", "a,b\n" + "1,plain\n" * 200_000 + f"2,{tail}")
    with pytest.raises(InputError, match="line 200002, has a stray or unclosed quote"):
        rows(tmp_path / "a.csv", engine)


WORDS = ["Müller", "£5", "12,50 €", "Øl", "–", "°C", "web", "日本", "★★★", "😀", "Москва"]


@given(
    st.lists(st.sampled_from(WORDS), min_size=1, max_size=40),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_words_come_back_from_any_released_encoding(words, encoding):
    content = ("t;y;x\n" + "".join(f"0;1;{word}\n" for word in words)).encode(encoding, "replace")
    assert as_utf8(content, "a.csv", None)[0].decode() == content.decode(encoding)


@given(
    st.datetimes(pd.Timestamp("1969").to_pydatetime(), pd.Timestamp("2068").to_pydatetime()),
    st.sampled_from(
        ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y"]
    ),
    st.sampled_from(["", " %H:%M", "T%H:%M:%S.%f", ", %I:%M:%S %p"]),
)
def test_any_formatted_time_is_what_strptime_reads(moment, date, clock):
    text = moment.strftime(date + clock)
    plain = PARSERS["dmy"](pa.array([text])).cast(pa.timestamp("us"))
    assert plain[0].as_py() == moment.strptime(text, date + clock)


@given(
    st.lists(
        st.from_regex(r"[+-]?\d{1,22}([.e]\d{1,3})?", fullmatch=True, alphabet="0159+-.e"),
        min_size=1,
        max_size=4,
    )
)
def test_a_type_for_ids_never_merges_two_of_them(texts):
    values = typed(pa.chunked_array([texts]), "id", Use.KEPT, Clues("")).to_pylist()
    whole = {
        text.removesuffix(".0").replace("-0", "0")
        if text in ("-0", "-0.0")
        else text.removesuffix(".0")
        for text in texts
    }
    assert len(set(values)) >= len(whole)


def test_executors_read_text_without_the_drivers_libraries():
    code = "import sys, hor_spark.io.tables.spark_scans, hor_spark.io.tables.formats.registry"
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; print(*sys.modules)"], text=True
    )
    assert not {"pydantic", "charset_normalizer", "click", "rich", "sklearn"} & set(loaded.split())


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,x,2024,2025\na,b,NA,-\nc,d,1,2\n", {"2024": [None, 1], "x": ["b", "d"]}),
        ("n,s\n1\t,a\t\n\t2,b\n", {"n": [1, 2], "s": ["a\t", "b"]}),
        ("n,s\n1\u00a0,a\n\u00a0,b\n", {"n": [1, None]}),
        ('n\n1\n""\n3\n', {"n": [1, None, 3]}),
    ],
)
def test_padding_and_blanks_cost_no_row_and_no_type(engine, tmp_path, content, expected):
    read = rows(write(tmp_path / "a.csv", content), engine)
    assert {name: [row[name] for row in read] for name in expected} == expected


def test_names_for_a_file_that_has_its_own_are_refused(tmp_path):
    with pytest.raises(InputError, match="has a header"):
        rows(write(tmp_path / "a.csv", "a,b\n1,x\n2,y\n"), "local", columns=("t", "u"))
    file = write(tmp_path / "b.csv", "NA,w\n1,x\n2,y\n")
    assert [row["t"] for row in rows(file, "local", columns=("t", "u"))] == [None, 1, 2]


def test_a_short_file_in_another_encoding_is_not_taken_for_utf16():
    with pytest.raises(InputError, match="name its encoding"):
        as_utf8("名前,値\n東京都、,1\n大阪,22\n".encode("shift_jis"), "a.csv", None)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("_a.csv", b"a,b\n1,2\n", "starts with _"),
        ("a.jsonl", '{"a": "é"}\n'.encode("utf-16"), "UTF-8 only"),
        ("a.jsonl", b'{"x": 1, "X": 2}\n', "several columns named 'x'"),
    ],
)
def test_what_only_spark_cannot_read_is_named(spark, tmp_path, name, content, cause):
    file = write(tmp_path / name, content)
    assert rows(file, "local")
    with pytest.raises(InputError, match=cause):
        rows(file, "spark")
