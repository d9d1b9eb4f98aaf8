"""A workbook, however it was laid out, gives the model of the table's CSV file."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark import HORTree, InputError, sessionize
from tests.io.tables.reading import rows
from tests.samples import found


def sales():
    """The north's elasticity is −3 and the south's −1. Dear products are the popular ones."""
    generator = np.random.default_rng(0)
    product = np.repeat(np.arange(6), 40)
    price = ((1 + product) * generator.uniform(0.6, 1, 240)).round(3)
    region = generator.choice(["north", "south"], 240)
    relative = (price / (1 + product)) ** np.where(region == "north", -3, -1)
    days = pd.Timestamp("2026-03-13") + pd.to_timedelta(generator.integers(0, 9, 240), "D")
    columns = {"product": [f"p{n}" for n in product], "region": region, "day": days.date}
    units = generator.poisson(20 * (1 + product) * relative)
    return pd.DataFrame(columns | {"price": price, "units": units})


SALES = sales()
COLUMNS = {"treatment": "price", "outcome": "units", "features": ["region", "day"]}


def fit(data, **options):
    return HORTree(effect="elasticity", within="product", **COLUMNS | options).fit(data)


@pytest.fixture(scope="module")
def of_csv(tmp_path_factory):
    SALES.to_csv(file := tmp_path_factory.mktemp("clean") / "sales.csv", index=False)
    model = fit(file)
    assert [
        segment["effects"][0]["estimate"] for segment in model.summary()["segments"]
    ] == pytest.approx([-3, -1], abs=0.15)
    return model


def save(file, table, hidden=False):
    """Write lists of cells as a sheet, after a hidden one with other numbers if asked."""
    book = openpyxl.Workbook()
    if hidden:
        for row in [list(SALES), *SALES.assign(units=SALES.units[::-1].to_numpy()).values.tolist()]:
            book.active.append(row)
        book.active.sheet_state, book.active = "hidden", book.create_sheet("final")
    for row in table:
        book.active.append(row)
    return book if file is None else book.save(file)


WAYS = st.fixed_dictionaries(
    {
        "hidden": st.booleans(),
        "title": st.booleans(),
        "merged": st.booleans(),
        "subtotals": st.booleans(),
        "total": st.sampled_from([None, "Grand Total", "Total", "Summe", "Yhteensä", ""]),
        "footer": st.sampled_from([[], [["Source: the tills"]], [[], ["Exported by", "a robot"]]]),
        "text_every": st.sampled_from([1, 2, 7, 1_000]),
        "written": st.sampled_from(["{:.4f}", "${:.4f}", "{:.4f} €"]),
        "comma": st.booleans(),
    }
)


def write(file, hidden, title, merged, subtotals, total, footer, text_every, written, comma):
    table, ranges = [["Sales in March"], []] * title + [list(SALES)], ["A1:E1"] * title
    for product, sales in SALES.groupby("product"):
        if merged:
            ranges.append(f"A{len(table) + 1}:A{len(table) + len(sales)}")
        for index, row in sales.iterrows():
            if (index + 1) % text_every == 0:
                price = written.format(row.price).replace(".", "," if comma else ".")
                row["price"], row["day"], row["units"] = (
                    price,
                    f"{row.day:%d.%m.%Y}",
                    str(row.units),
                )
            table.append(list(row))
        table += [[f"{product} Total", None, None, None, int(sales.units.sum())]] * subtotals
    if total is not None and ((total.isascii() and total) or not subtotals):
        table.append([total, None, None, SALES.price.mean(), int(SALES.units.sum())])
    book = save(None, table + footer, hidden)
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(file)
    return file


@settings(max_examples=30)
@given(way=WAYS)
def test_any_workbook_of_a_table_gives_the_csvs_model(of_csv, tmp_path_factory, way):
    file = write(tmp_path_factory.mktemp("ways") / "sales.xlsx", **way)
    assert found(fit(file)) == found(of_csv)


def test_all_habits_at_once_in_every_command(of_csv, engine, tmp_path, cli):
    file = write(tmp_path / "a.xlsx", *[True] * 4, "Total", [["Source: x"]], 7, "{:.4f} €", True)
    assert found(fit(file, engine=engine, max_depth=0)) == found(fit(SALES, max_depth=0))
    assert of_csv.evaluate(file) == of_csv.evaluate(SALES)
    of_csv.save(tmp_path / "model.json")
    arguments = tmp_path / "model.json", file, "--output", tmp_path / "s.parquet"
    code, _, stderr = cli("score", *arguments, "--engine", engine)
    assert code == 0 and "7 rows of totals" in stderr and "footer" in stderr
    scored = pd.read_parquet(tmp_path / "s.parquet")
    assert sorted(zip(scored["product"], scored.hor_effect, strict=True)) == sorted(
        zip(SALES["product"], of_csv.predict(SALES), strict=True)
    )


@pytest.mark.parametrize(("cell", "options"), [("1,50 €", {}), (1.5, {"decimal": "comma"})])
def test_a_decimal_mark_applies_to_text_cells_only(engine, tmp_path, cell, options):
    save(tmp_path / "a.xlsx", [["price"], [1.234], [cell]])
    assert rows(tmp_path / "a.xlsx", engine, ["price"], **options) == [
        {"price": 1.234},
        {"price": 1.5},
    ]


def test_a_logs_typed_cells_keep_their_values(engine, tmp_path):
    at = datetime.datetime(2026, 3, 1, 8)
    header = ["event_time", "event_type", "user_id", "product_id", "price"]
    events = [[at, "view", 1, 7, 1.234], ["2026-03-01 09:00:00", "view", "2", 7, "1,50 €"]]
    save(tmp_path / "log.xlsx", [header, *events, [at, "purchase", 1, 7, 1.234]])
    sessionize(tmp_path / "log.xlsx", "events", engine=engine, output=tmp_path / "visits")
    visits = pd.read_parquet(tmp_path / "visits").sort_values("user_id")
    assert visits[["user_id", "price", "bought"]].values.tolist() == [
        ["1", 1.234, 1],
        ["2", 1.5, 0],
    ]


def test_pandas_merges_an_index_of_two_levels(of_csv, tmp_path):
    SALES.sort_values(["product", "region"]).set_index(["product", "region"]).to_excel(
        tmp_path / "a.xlsx"
    )
    assert found(fit(tmp_path / "a.xlsx")) == found(of_csv)


def test_the_old_format_has_merged_cells_and_hidden_sheets_too(of_csv, tmp_path):
    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    old, sheet = book.add_sheet("old"), book.add_sheet("final")
    old.visibility = 1
    for column, name in enumerate(SALES):
        old.write(0, column, name), sheet.write(0, column, name)
    for index, row in SALES.iterrows():
        if index % 40 == 0:
            sheet.write_merge(index + 1, index + 40, 0, 0, row["product"])
        sheet.write(index + 1, 2, row.day, as_date)
        for column in (1, 3, 4):
            sheet.write(index + 1, column, row.iloc[column])
    book.save(tmp_path / "a.xls")
    assert found(fit(tmp_path / "a.xls")) == found(of_csv)


def test_a_sheet_is_read_by_name_and_a_hidden_one_only_so(tmp_path):
    save(tmp_path / "a.xlsx", [["notes"], ["none yet"]], hidden=True)
    with pytest.raises(InputError, match=r"only the hidden sheet 'Sheet' .*--sheet"):
        fit(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"no sheet 'finale'\. Did you mean 'final'"):
        fit(tmp_path / "a.xlsx", sheet="finale")
    assert fit(tmp_path / "a.xlsx", sheet="sheet").summary()["rows"] == 240


@pytest.mark.parametrize("library", ["openpyxl", "xlsxwriter"])  # the second saves 0 for each
def test_formulas_without_values_are_named(of_csv, tmp_path, library):
    formulas = [f"=D{row}*2" for row in range(2, 242)]
    SALES.assign(double=formulas).to_excel(tmp_path / "a.xlsx", index=False, engine=library)
    assert found(fit(tmp_path / "a.xlsx")) == found(of_csv)
    with pytest.raises(
        InputError, match=r"row 2, column 'double' .*'=D2\*2' without a saved value"
    ):
        fit(tmp_path / "a.xlsx", features="double")


def test_formulas_with_values_are_those(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="xlsxwriter") as writer:
        sheet = writer.book.add_worksheet()
        sheet.write(0, 0, "x")
        for row, value in enumerate([0, 2.5], 1):
            sheet.write_formula(row, 0, f"={value}", None, value)
    assert rows(tmp_path / "a.xlsx", "local", ["x"]) == [{"x": 0}, {"x": 2.5}]


def test_a_stata_column_that_repeats_a_label_alone_loses_its_labels(engine, tmp_path):
    frame = pd.DataFrame({"arm": [0, 1], "size": [1, 2], "sex": [1, 0]})
    labels = {"arm": {0: "control", 1: "mail"}, "size": {1: "s", 2: "s"}, "sex": {0: "f", 1: "m"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert rows(tmp_path / "a.dta", engine) == [
        {"arm": "control", "size": 1, "sex": "m"},
        {"arm": "mail", "size": 2, "sex": "f"},
    ]


def test_typed_whole_numbers_do_not_mix_with_percentages(tmp_path):
    save(tmp_path / "a.xlsx", [["off"], [0.2], ["5%"]])
    assert rows(tmp_path / "a.xlsx", "local", ["off"]) == [{"off": 0.2}, {"off": 0.05}]
    save(tmp_path / "a.xlsx", [["off"], [20], ["5%"]])
    with pytest.raises(InputError, match="Write all one way"):
        rows(tmp_path / "a.xlsx", "local", ["off"])
