"""A CSV file's totals and footers are left out and named. Rows that only look like them stay."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark import InputError, sessionize
from hor_spark.io.tables import merging
from hor_spark.io.tables.formats.registry import CSV
from hor_spark.io.tables.request import Request
from tests.io.tables.reading import in_order, rows, write

TABLE = pd.DataFrame({"shop": np.repeat(["a", "b", "c"], 100), "age": np.arange(300) % 50 + 20})
TABLE = TABLE.assign(sku=[f"s{n}" for n in range(300)], units=np.arange(300) % 7)
TEXT, SUM = TABLE.to_csv(index=False), TABLE.units.sum()
ENDINGS = {
    "grand total": f"Grand Total,,,{SUM}\n",
    "two rows": f"Total,,,{SUM}\nAverage,44.5,,2.99\n",
    "no label": f",,,{SUM}\n",
    "a full row": f"All,44.5,all,{SUM}\n",
    "a stale total": "Total,,,3\n",
    "statistics below": f"Total,,,{SUM}\nMin,20,s0,0\nMax,69,s299,6\nPrevious year,40,x,800\n",
    "a statistic": "Weighted average,,,3.5\n",
    "psql's count": "(300 rows)\n",
    "one word": "Confidential\n",
    "a note": "Source: the tills,,,\n",
    "a short line": "\n(300 rows affected)\n",
    "both": f"Total,,,{SUM}\n,,,\nExported on,2026-03-01,,\n",
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_ends_a_table_is_left_out_and_said(engine, tmp_path, caplog, ending):
    file = write(tmp_path / "a.csv", TEXT + ENDINGS[ending])
    assert in_order(rows(file, engine)) == in_order(TABLE.to_dict("records"))
    assert "eft out" in caplog.text


def test_a_large_files_end_is_looked_at_too(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(merging, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(merging, "_HEAD_BYTES", 2_000)
    file = write(tmp_path / "a.csv", TEXT + ENDINGS["no label"])
    assert in_order(rows(file, engine)) == in_order(TABLE.to_dict("records"))


def test_subtotals_and_a_total_on_top(engine, tmp_path):
    groups = (
        sales.to_csv(index=False, header=False) + f"{shop} Total,,,{sales.units.sum()}\n"
        for shop, sales in TABLE.groupby("shop")
    )
    file = write(tmp_path / "a.csv", f"shop,age,sku,units\nTotal,,,{SUM}\n{''.join(groups)}")
    assert in_order(rows(file, engine)) == in_order(TABLE.to_dict("records"))


def test_a_log_loses_its_total_too(engine, tmp_path):
    views = "".join(f"2026-03-01 08:00:00,view,{user},7,2.5\n" for user in range(20))
    header = "event_time,event_type,user_id,product_id,price\n"
    file = write(tmp_path / "log.csv", f"{header}{views}2026-03-01 08:00:00,view,Total,7,50\n")
    sessionize(file, "events", engine=engine, output=tmp_path / "visits")
    assert len(pd.read_parquet(tmp_path / "visits")) == 20


@given(
    brands=st.lists(st.sampled_from(["Total", "Colgate Total", "All", "Esso"]), min_size=30),
    seed=st.integers(0, 1_000),
    ending=st.booleans(),
)
def test_a_brand_called_total_keeps_its_rows(tmp_path_factory, brands, seed, ending):
    units = np.random.default_rng(seed).integers(1, 4, len(brands))
    table = pd.DataFrame({"brand": brands, "week": 1, "units": units})
    total = f"Grand Total,,{units.sum()}\n" * ending
    file = write(tmp_path_factory.mktemp("brands") / "a.csv", table.to_csv(index=False) + total)
    assert rows(file, "local") == table.to_dict("records")


@pytest.mark.parametrize(
    "last",
    [
        *("d,,,", "c,NA,,", ",,s300,", "c,20,s300,300", "Maria de la Cruz,33,,", "GUEST-1,33,,"),
        *("\nd,33,,", "Average,,s300,2", "Total,20,s300,300"),
    ],
)
def test_a_last_row_that_is_only_sparse_or_large_stays(tmp_path, last):
    assert len(rows(write(tmp_path / "a.csv", f"{TEXT}{last}\n"), "local")) == 301


def with_subtotals(row, is_above):
    groups = [
        (sales.to_csv(index=False, header=False), row.format(shop, sales.units.sum()))
        for shop, sales in TABLE.groupby("shop")
    ]
    body = "".join("".join(group[:: -1 if is_above else 1]) for group in groups)
    return f"shop,age,sku,units\n{body}Grand Total,,,{SUM}\n"


@pytest.mark.parametrize(("row", "is_above"), [(",,,{1}\n", False), ("{0},,,{1}\n", True)])
def test_subtotals_without_a_label(tmp_path, row, is_above):
    file = write(tmp_path / "a.csv", with_subtotals(row, is_above))
    assert rows(file, "local") == TABLE.to_dict("records")


def test_subtotals_that_look_like_rows_are_refused(tmp_path):
    with pytest.raises(InputError, match="twice its total"):
        rows(write(tmp_path / "a.csv", with_subtotals("{0},20,s0,{1}\n", False)), "local")


def test_rows_below_a_total_stay_and_a_cut_row_is_no_footer(tmp_path):
    assert (
        len(rows(write(tmp_path / "a.csv", f"{TEXT}Total,,,{SUM}\nc,30,s300,1\n"), "local")) == 301
    )
    with pytest.raises(InputError, match="line 302, has 2 fields"):
        rows(write(tmp_path / "b.csv", f"{TEXT}Zebra mint tea 20,3"), "local")


@pytest.mark.parametrize("last", ["Average,20,s300,2", "c,20,s300,5000"])
def test_a_rare_category_or_a_big_spender_leaves_a_large_file_to_sparks_reader(last):
    content = f"{TEXT}{last}\n".encode()
    assert CSV.layout(io.BytesIO(content), "a.csv", Request(), 2_000).on_spark
