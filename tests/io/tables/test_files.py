"""An ordinary file reads as its clean twin, on both engines. An ambiguous one gets a message."""

import bz2
import datetime
import gzip
import json

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark import InputError
from hor_spark.io.tables.opening import opened
from hor_spark.io.tables.request import Use
from hor_spark.io.tables.text_types import Clues, typed
from tests.io.tables.reading import rows
from tests.samples import MIXED, fit, found, mixed_table

TEXT = """n,x,code,flag,day,note
1,1.5,007,TRUE,2018-03-01,"é,""b""
c"
NA, -inf ,123e456789,false,,NA
"""
ROWS = [
    {"n": 1, "x": 1.5, "code": "007", "flag": True}
    | {"day": datetime.date(2018, 3, 1), "note": 'é,"b"\nc'},
    {"n": None, "x": float("-inf"), "code": "123e456789", "flag": False, "day": None, "note": "NA"},
]
HEAD, BODY = TEXT.split("\n", 1)


def separated(mark):
    return TEXT.replace(",", mark).replace(f"é{mark}", "é,").encode()


def named(value):
    return value if isinstance(value, str) and len(value) < 30 else ""


@pytest.mark.parametrize(
    ("name", "content"),
    [
        pytest.param("plain [1] é.CSV", TEXT.encode(), marks=pytest.mark.short),
        ("packed.csv.gz", gzip.compress(TEXT.encode())),
        ("packed.csv.bz2", bz2.compress(TEXT.encode())),
        ("bom.csv", TEXT.encode("utf-8-sig")),
        pytest.param("utf-16.csv", TEXT.encode("utf-16"), marks=pytest.mark.short),
        ("no-mark.csv.gz", gzip.compress(TEXT.encode("utf-16-be"))),
        ("windows.csv", TEXT.replace("\n", "\r\n").encode("cp1252")),
        ("crlf.csv", TEXT.replace("\n", "\r\n").encode()),
        ("mac.csv", TEXT.replace("\n", "\r").encode()),
        ("tabs.tsv", separated("\t")),
        ("semicolons.csv", separated(";")),
        ("bars.txt", separated("|")),
        ("hint.csv", b"sep=;\n" + separated(";")),
        ("title.csv", f"Sales, by day\n\n{TEXT}".encode()),
        ("padded.csv", f"Sales,,,,,\nExported,2018,,,,\n,,,,,\n{TEXT}".encode()),
        ("labels.csv", f"Exported:,today,by,me,,\n{TEXT}".encode()),
        ("joined.csv", f"{TEXT}{HEAD}\n".encode()),
        ("empty-rows.csv", f"{HEAD}\n\n,,,,,\n{BODY},,,,,\n\n".encode()),
        ("blank-rows.csv", f"{HEAD}\n  \n,,\n{BODY}".encode()),
        ("spaces.csv", TEXT.replace(",", " , ").replace("é , ", "é,").encode()),
    ],
    ids=named,
)
def test_both_engines_read_the_same_values(engine, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert rows(tmp_path / name, engine) == ROWS


DAY, MOMENT = datetime.date(2018, 4, 13), datetime.datetime(2018, 4, 13, 0, 5)
INSTANT = MOMENT.replace(tzinfo=datetime.UTC)
SPELLED = {
    "commas": (["1,234.5", "-12", "N/A"], [1234.5, -12.0, None]),
    "points": (["1.234,5", "0,25", "null"], [1234.5, 0.25, None]),
    "spaces": (["1 234 567", "12'000", "NaN"], [1234567, 12000, None]),
    "dollars": (["$1,234.50", "-$5", "($0.25)"], [1234.5, -5.0, -0.25]),
    "euros": (["12,50 €", "−3 €", "1 000,00 €"], [12.5, -3.0, 1000.0]),
    "lakhs": (["1,23,456.5", "1", "#N/A"], [123456.5, 1.0, None]),
    "day_first": (["13/04/2018", "13.4.2018", "13/04/18"], [DAY] * 3),
    "month_first": (["4/13/2018 12:05 AM", "04/13/2018 0:05", "4/13/18 00:05:00"], [MOMENT] * 3),
    "month_name": (["13 Apr 2018", "13-APR-2018", "13 April 2018"], [DAY] * 3),
    "zones": (
        ["2018-04-13T00:05Z", "2018-04-13 00:05:00.000000000 UTC", "2018-04-13 05:35:00+0530"],
        [INSTANT] * 3,
    ),
    "versions": (["1.2.10", "1.3.11", "2.1.12"], ["1.2.10", "1.3.11", "2.1.12"]),
}


@pytest.mark.short
def test_spelled_numbers_and_times(engine, tmp_path):
    table = pd.DataFrame({name: texts for name, (texts, _) in SPELLED.items()})
    table.to_csv(tmp_path / "a.csv", index=False)
    got = rows(tmp_path / "a.csv", engine)
    assert {name: [row[name] for row in got] for name in SPELLED} == {
        name: values for name, (_, values) in SPELLED.items()
    }


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from([",.", ".,", " ,", "'."])
)
def test_any_formatted_amounts_come_back(cents, marks):
    texts = [f"{n / 100:,.2f} €".translate(str.maketrans(",.", marks)) for n in cents]
    assert typed(pa.chunked_array([texts]), "x", Use.VALUE, Clues("")).to_pylist() == [
        n / 100 for n in cents
    ]


@pytest.mark.parametrize(
    ("text", "message", "options", "value"),
    [
        ("x|y\n1,234|a\n", "'x' holds.*'1,234'.*--decimal", {"decimal": "comma"}, 1.234),
        ("x;y\n1.234;a\n12;b\n", "'x' holds.*'1.234'.*--decimal", {"decimal": "comma"}, 1234),
        (
            "x,y\n03/04/2018,a\n",
            "'x' holds.*'03/04/2018'.*--date-format",
            {"date_format": "mdy"},
            datetime.date(2018, 3, 4),
        ),
        ("x,y\n日本、,a\n", "is not utf-8.*encoding", {"encoding": "shift_jis"}, "日本、"),
    ],
    ids=["comma", "point", "date", "encoding"],
)
def test_an_option_settles_what_is_ambiguous(engine, tmp_path, text, message, options, value):
    (tmp_path / "a.csv").write_bytes(text.encode("shift_jis"))
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        rows(tmp_path / "a.csv", engine)
    assert rows(tmp_path / "a.csv", engine, **options)[0]["x"] == value


def test_another_column_settles_the_decimal_mark(engine, tmp_path):
    (tmp_path / "a.csv").write_text("x;y\n1.234;0,5\n")
    assert rows(tmp_path / "a.csv", engine) == [{"x": 1234, "y": 0.5}]


def test_parts_are_matched_by_name(engine, tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,x\n")
    (tmp_path / "b.csv").write_text("B,a\ny,2.5\n")
    (tmp_path / "c.csv").write_text("b;a\nz;3\n", "utf-16")
    expected = [{"a": 1.0, "b": "x"}, {"a": 2.5, "b": "y"}, {"a": 3.0, "b": "z"}]
    for path in (tmp_path, tmp_path / "*.csv"):
        assert sorted(rows(path, engine), key=str) == expected


def test_copies_beside_the_data_never_double_its_rows(tmp_path):
    (tmp_path / "_temporary").mkdir()
    for name in ("a.csv", "_temporary/a.csv", "a.csv._COPYING_"):
        (tmp_path / name).write_text("a,b\n1,2\n")
    assert rows(tmp_path, "local") == rows(tmp_path / "*", "local") == [{"a": 1, "b": 2}]
    (tmp_path / "a.csv._COPYING_").rename(tmp_path / "a.csv.bak")
    with pytest.raises(InputError, match=r"'a\.csv\.bak' among"):
        rows(tmp_path, "local")


def test_a_word_that_keeps_a_short_column_text_is_named(engine, tmp_path, caplog):
    (tmp_path / "a.csv").write_text("a,b\n" + "".join(f"{n},1\n" for n in range(9)) + "more,1\n")
    rows(tmp_path / "a.csv", engine)
    assert "column 'a' holds 'more' among its numbers" in caplog.text


def test_json_lines(engine, tmp_path):
    lines = [{"n": 1, "day": "2018-04-13", "id": "007"}, {"n": "NA", "x": 0.5}]
    (tmp_path / "a.jsonl").write_text("\r\n\r\n".join(map(json.dumps, lines)), "utf-8-sig")
    assert rows(tmp_path / "a.jsonl", engine) == [
        {"day": DAY, "id": "007", "n": 1, "x": None},
        {"day": None, "id": None, "n": None, "x": 0.5},
    ]


def test_names_in_another_case_give_the_same_model_and_scores(engine, tmp_path):
    frame = mixed_table(0)
    shouted = frame.rename(columns=str.upper).assign(UNUSED="03/04/2018")
    shouted.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    model = fit(tmp_path / "a.csv", MIXED, engine=engine)
    assert found(model) == found(fit(frame, MIXED))
    scored = model.transform(shouted)
    assert list(scored)[:-2] == list(shouted)
    assert scored.hor_segment.equals(model.transform(frame).hor_segment)


def test_an_accent_far_down_a_large_file_is_not_garbled(engine, tmp_path, monkeypatch):
    monkeypatch.setattr("hor_spark.io.tables.merging._ALL_WHOLE_BYTES", 0)
    (tmp_path / "a.csv").write_bytes(b"a,b\n" + b"1,plain\n" * 200_000 + "2,é\n".encode("cp1252"))
    options = {}
    if engine == "spark":
        with pytest.raises(InputError, match=r"a\.csv is not UTF-8.*encoding"):
            rows(tmp_path / "a.csv", engine)
        options = {"encoding": "windows-1252"}
    assert rows(tmp_path / "a.csv", engine, **options)[-1] == {"a": 2, "b": "é"}


@pytest.mark.parametrize("between", [0, 200_000])
@pytest.mark.parametrize(("first", "last"), [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_a_file_of_two_encodings_is_refused(engine, tmp_path, monkeypatch, first, last, between):
    monkeypatch.setattr("hor_spark.io.tables.merging._ALL_WHOLE_BYTES", 0)
    row, file = "2,Müller\n", tmp_path / "a.csv"
    file.write_bytes(b"a,b\n" + row.encode(first) + b"1,plain\n" * between + row.encode(last))
    with pytest.raises(InputError, match=r"(?i)a\.csv is not utf-8"):
        rows(file, engine)
    with (
        pytest.raises(InputError, match="two encodings"),
        opened(file, "local", streams=True),
    ):
        pass


def test_western_text_is_not_taken_for_two_encodings(engine, tmp_path):
    texts = ["«\xa0café\xa0»", "„Spaß“", "SÃO PAULO", "5\xa0€ – 10\xa0€", "ÄÖÜ ÅÆØ"]
    (tmp_path / "a.csv").write_bytes(
        "\n".join(["a,b", *(f"1,{t}" for t in texts)]).encode("cp1252")
    )
    assert [row["b"] for row in rows(tmp_path / "a.csv", engine)] == texts


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        pytest.param("ragged.csv", b"t,y,x,z\n0,1,2,3\n1,0,2\n", "1,0,2", marks=pytest.mark.short),
        ("long.csv", b"t,y,x\n0,1,2,3\n1,0,2,4\n", "0,1,2,3"),
        ("quote.csv", b't,y,x\n0,1,"a\n1,0,b\n', "line 2.*quote"),
        ("empty.csv", b"", "is empty"),
        ("cut.csv.gz", gzip.compress(b"t,y,x\n" + b"0,1,2\n" * 400_000)[:-200], "cannot be read"),
        ("cut.parquet", b"PAR1 and no more", "cannot be read"),
        ("cut.jsonl", b'{"t": 1, "y": 0, "x": 1}\n{"t": 0, "y', ""),
        ("book.xlsx", b"PK\x03\x04 and so on", "workbook"),
        ("mixed.csv", b"t|y|x\n0|1|1.5\n1|0|2,5\n", "'x'.*all one way"),
        ("money.csv", "t,y,x\n0,1,$5\n1,0,€5\n".encode(), "'x' holds amounts in"),
        ("dates.csv", b"t,y,x\n0,1,13/04/2018\n1,0,04/13/2018\n", "'x'.*all one way"),
        ("absent.csv", None, "does not exist"),
    ],
    ids=named,
)
def test_broken_files_are_named(engine, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        fit(tmp_path / name, engine=engine)
