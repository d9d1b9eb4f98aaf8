"""One word among numbers gets a message with its place, and percentages are numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from hor_spark import InputError, sessionize
from tests.estimation.tables import fitted, sales
from tests.io.tables.reading import rows, write
from tests.samples import fit, found, two_groups

CLEAN = two_groups(np.arange(600) // 10).assign(cost=1.5)
WRITERS = {
    "csv": (lambda frame, file: frame.to_csv(file, index=False), "line 43"),
    "jsonl": (lambda frame, file: frame.to_json(file, orient="records", lines=True), "line 42"),
    "xlsx": (lambda frame, file: frame.to_excel(file, index=False), "sheet 'Sheet1', row 43"),
}


def with_stray(column):
    return CLEAN.astype({column: object}).assign(
        **{column: lambda frame: frame[column].mask(frame.index == 41, "oops")}
    )


@pytest.mark.parametrize(
    ("ending", "column"), [*(("csv", name) for name in CLEAN), ("jsonl", "x"), ("xlsx", "x")]
)
def test_a_file_is_refused_with_the_value_and_its_line(engine, tmp_path, ending, column):
    save, location = WRITERS[ending]
    save(with_stray(column), file := tmp_path / f"a.{ending}")
    with pytest.raises(
        InputError, match=rf"a\.{ending}, {location}, column '{column}' holds 'oops'"
    ):
        fit(file, engine=engine, price=10, contact_cost="cost")


@pytest.mark.parametrize("column", ["x", "cost"])
@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def test_a_frame_is_refused_with_the_row(column, library):
    with pytest.raises(InputError, match=f"row 42, column '{column}' holds 'oops'"):
        fit(library(with_stray(column).astype({column: str})), price=10, contact_cost="cost")


@pytest.mark.parametrize("command", ["score", "evaluate", "policy"])
def test_new_rows_are_refused_alike(cli, engine, tmp_path, command):
    fit(CLEAN).save(tmp_path / "model.json")
    with_stray("x").to_csv(tmp_path / "a.csv", index=False)
    output = ["--output", tmp_path / "s.csv"] * (command == "score")
    code, _, stderr = cli(command, tmp_path, tmp_path / "a.csv", *output, "--engine", engine)
    assert code == 2 and "line 43, column 'x' holds 'oops'" in stderr


@pytest.mark.parametrize("column", ["price", "age"])
def test_a_log_is_refused_alike(engine, tmp_path, column):
    views = pd.DataFrame({"user": range(60), "item": 1, "time": "2026-03-01", "price": "2"})
    views = views.assign(age=views.user.astype(str), kind="view")
    views.loc[41, column] = "oops"
    views.to_csv(tmp_path / "log.csv", index=False)
    keys = {name: name for name in ("user", "item", "time")}
    mapping = {"views": keys | {"price": "price", "features": {"age": "age"}}}
    mapping["orders"] = keys | {"original_price": "item", "final_price": "item"}
    with pytest.raises(InputError, match="holds 'oops'") as raised:
        sessionize(tmp_path / "log.csv", mapping, engine=engine)
    assert "log.csv, line 43" in str(raised.value)


@pytest.mark.parametrize(
    "values",
    [
        ["1", "2", "3", "4", "5+"] * 40,
        ["control"] * 12 + ["10", "20"] * 1_000,
        ["02134", *map(str, range(10_000, 10_300))],
    ],
    ids=["bands", "a small control", "postal codes"],
)
def test_categories_that_are_mostly_digits_stay(tmp_path, values):
    file = write(tmp_path / "a.csv", "\n".join(["x", *values]))
    assert [row["x"] for row in rows(file, "local", ["x"])] == values


def test_a_percentage_is_its_fraction(engine, tmp_path):
    frame = sales(rows=2_000).drop(columns="week")
    written = np.resize(["{:.0f}%", "{:.1f}%", "{:.1f} %"], len(frame))
    spelled = frame.assign(off=list(map(str.format, written, 100 * frame.off)))
    spelled.to_csv(tmp_path / "a.csv", index=False)
    expected = found(fitted(frame, "off", effect="slope", max_depth=0))
    for data in (tmp_path / "a.csv", spelled, spelled.astype({"off": "category"})):
        assert found(fitted(data, "off", effect="slope", max_depth=0, engine=engine)) == expected


def test_percentages_name_arms_and_do_not_mix_with_whole_numbers(tmp_path):
    CLEAN.assign(t=np.where(CLEAN.t, "10%", "0%")).to_csv(tmp_path / "a.csv", index=False)
    assert fit(tmp_path / "a.csv", control="0%").summary()["overall"][0]["arm"] == "10%"
    with pytest.raises(InputError, match="'cost' holds percentages, where an amount"):
        fit(CLEAN.assign(cost="60%"), price=10, unit_cost="cost")
    with pytest.raises(InputError, match="percentages, and numbers from 1 up"):
        rows(write(tmp_path / "b.csv", "x\n10%\n15\n0\n"), "local")
