"""One table, written in many ways, gives one model and the same scores."""

import resource
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, orc, parquet

from hor_spark import InputError
from hor_spark.apply.added_columns import RequestedColumns
from hor_spark.apply.score import scored
from hor_spark.options import ReadOptions
from tests.io.tables.reading import rows, write
from tests.samples import fit, found, respond

FEATURES = ["n", "at", "site"]


def table(rows=2_400):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"row": range(rows), "n": generator.integers(0, 4, rows)})
    frame["at"] = pd.Timestamp("2018-03-11") + pd.to_timedelta(generator.integers(1, 5, rows), "h")
    frame["site"] = generator.choice(["007", "Le\u00a0Mans"], rows)
    frame["t"] = generator.integers(0, 2, rows)
    drivers = 1 * (frame.n > 1) + (frame["at"].dt.hour > 2) + (frame.site == "007")
    return respond(frame, 2 * drivers - 3, generator, 0.5)


TABLE = table()


def zstd(frame, file):
    with pa.output_stream(file, compression="zstd") as out:
        out.write(frame.to_csv(index=False).encode())


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


WRITERS = {
    "csv": lambda frame, file: frame.to_csv(file, index=False),
    "tsv.gz": lambda frame, file: frame.to_csv(
        file, sep="\t", decimal=",", date_format="%d %b %Y %I:%M %p"
    ),
    "csv.zst": zstd,
    "jsonl": lambda frame, file: frame.to_json(
        file, orient="records", lines=True, date_format="iso"
    ),
    "parquet": lambda frame, file: parquet.write_table(arrow(frame), file),
    "feather": lambda frame, file: feather.write_feather(arrow(frame), file),
    "orc": lambda frame, file: orc.write_table(arrow(frame), file),
    "xlsx": lambda frame, file: frame.to_excel(file, index=False, startrow=2),
    "dta": lambda frame, file: frame.to_stata(file, write_index=False, version=118),
}
PART = st.fixed_dictionaries(
    {
        "n": st.sampled_from(["int8", "int32", "int64", "float32", "float64"]),
        "at": st.sampled_from(["datetime64[ns]", "datetime64[us]", "datetime64[ms]"]),
    }
)


@pytest.fixture(scope="module")
def clean():
    model = fit(TABLE, FEATURES)
    assert {split["feature"] for split in model.summary()["splits"]} == set(FEATURES)
    return model


@pytest.mark.parametrize("ending", WRITERS)
@settings(max_examples=2)
@given(
    parts=st.lists(PART, min_size=2, max_size=3),
    in_folders=st.sampled_from([["site"], [], ["n", "site"]]),
)
def test_any_way_of_writing_gives_one_model(
    spark, clean, tmp_path_factory, ending, parts, in_folders
):
    folder = tmp_path_factory.mktemp("ways")
    for number, types in enumerate(parts):
        part = TABLE[number :: len(parts)]
        for key, group in part.groupby(in_folders) if in_folders else [((), part)]:
            partition = folder.joinpath(*map("{}={}".format, in_folders, key))
            partition.mkdir(parents=True, exist_ok=True)
            written = group.astype(types).drop(columns=in_folders).iloc[:, :: 1 - 2 * (number % 2)]
            WRITERS[ending](written.copy(), str(partition / f"{number}.{ending}"))
    expected = clean.transform(TABLE).hor_segment.tolist()
    for engine in ("local", "spark"):
        assert found(fit(folder, FEATURES, engine=engine)) == found(clean)
        with scored(clean.tree, folder, engine, ReadOptions(), RequestedColumns()) as rows_:
            if engine == "local":
                frame = rows_.to_pandas().sort_values("row")
                by_sql = duckdb.sql(f"SELECT {clean.to_sql('duckdb')} AS s FROM frame").df().s
            else:
                frame = rows_.selectExpr("row", "hor_segment", f"{clean.to_sql()} AS s").toPandas()
                by_sql = (frame := frame.sort_values("row")).s
        assert frame.hor_segment.tolist() == by_sql.tolist() == expected


def test_a_workbook_gives_the_sheet_with_the_columns(clean, tmp_path, caplog):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["the spring mailing"]}).to_excel(book, sheet_name="notes")
        for name in ("March", "April"):
            TABLE.to_excel(book, sheet_name=name, index=False)
    assert found(fit(tmp_path / "a.xlsx", FEATURES)) == found(clean)
    assert "only the sheet 'March' is read, and not 'April'" in caplog.text


def test_statas_labels_are_read_where_every_value_has_one(tmp_path):
    frame = pd.DataFrame({"arm": [0, 1], "age": [30, 99]})
    labels = {"arm": {0: "control", 1: "mail"}, "age": {99: "99 or more"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert rows(tmp_path / "a.dta", "local") == [
        {"arm": "control", "age": 30},
        {"arm": "mail", "age": 99},
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", b"\x1f\x8b\x08", "an R file.*write_parquet"),
        ("a.sav", b"$FL2", "an SPSS file"),
        ("a.csv", b"\x28\xb5\x2f\xfd", "zstd data without the ending"),
        ("a.zip", b"PK\x03\x04", "zip archive"),
        ("a.dta", b"<stata_dta> and no more", "no Stata file, or a damaged one"),
        ("a.orc", b"ORC and no more", "cannot be read"),
        ("a.feather", b"ARROW1 and no more", "cannot be read"),
    ],
)
def test_a_file_that_is_not_read_is_named_for_what_it_is(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name} .*{message}"):
        fit(write(tmp_path / name, content))


@pytest.mark.parametrize("ending", ["csv.zst", "tsv.gz", "jsonl", "parquet", "feather", "orc"])
def test_damage_in_the_middle_of_a_file_shows_no_text_of_sparks(engine, tmp_path, ending):
    file = tmp_path / f"a.{ending}"
    WRITERS[ending](table(60_000), str(file))
    content = file.read_bytes()
    write(
        file,
        content[: len(content) // 2]
        + b"\xff" * (len(content) // 4)
        + content[-len(content) // 4 :],
    )
    with pytest.raises(InputError, match=rf"a\.{ending}") as raised:
        fit(file, [*FEATURES, "row"], engine=engine)
    assert not any(word in str(raised.value) for word in ("org.", "java", "SQLSTATE", "Exception"))


def test_a_disk_without_room_gets_a_message(clean, tmp_path):
    TABLE.to_parquet(tmp_path / "a.parquet")
    clean.save(tmp_path / "model.json")
    ended = subprocess.run(
        [
            sys.executable,
            "-m",
            "hor_spark",
            "score",
            "model.json",
            "a.parquet",
            "--output",
            "s.csv",
        ],
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 1 and "Make room" in ended.stderr and "Traceback" not in ended.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.parquet", "model.json"]
