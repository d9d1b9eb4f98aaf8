"""Ids match in every form, returns are no purchases, and a join that fails says so."""

from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from hor_spark import GateError, InputError, run, sessionize
from hor_spark.clickstream.logs.mapping import Table, Value
from hor_spark.clickstream.logs.reader import Reader
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.model.roles import recorded_roles
from tests.clickstream.logs import visits_on
from tests.io.tables.reading import write

COLUMNS = {"user": "user", "item": "item", "time": "time"}
MAPPING = {
    "views": {"path": "views.*", **COLUMNS},
    "orders": {"path": "orders", **COLUMNS}
    | {"original_price": "listed", "final_price": "paid", "quantity": "units"},
}
FORMS = {
    "3000": ["3000", "3000.0", "3000.000", "3000,00", "3,000", "3e+03", "3.0E3"],
    "14000001": ["1.4000001E7"],
    **{same: [same] for same in ("007", "007.0", "123e4", "1.10", "1400000001.1609840007", "a+b")},
    None: ["NULL", "NA", "None", "\\N", "nan", "undefined", " "],
}


@pytest.mark.short
def test_every_form_of_an_id(database):
    def ids(values, dtype):
        table = pa.table({"id": pa.array(values, dtype)})
        reader = Reader(database, table, "views", Table(), "UTC", FileCache())
        rows = reader.select({"parsed": reader.id(Value(column="id"))})
        return [parsed for (parsed,) in database.fetch(rows)]

    pairs = [(form, meant) for meant, forms in FORMS.items() for form in forms]
    assert ids([form for form, _ in pairs], "string") == [meant for _, meant in pairs]
    assert ids([3e15, 2.5, float("nan")], pa.float64()) == ["3" + "0" * 15, "2.5", None]
    assert ids([Decimal(3000)], pa.decimal128(10, 2)) == ["3000"]


def test_users_whose_ids_hash_alike_keep_their_own_sessions(engine, tmp_path):
    """DuckDB gives these two ids one hash. The second user's click must not bridge the pause."""
    first, second = "STORE002-0000000", "STORE005-0000005"
    times = [f"2026-04-13 10:{minute:02}" for minute in (0, 8, 16)]
    views = pd.DataFrame({"user": [first, second, first], "item": 1, "time": times})
    views.to_csv(tmp_path / "views.csv", index=False)
    line = f"{first},1,2026-04-13 10:20,10,8,1"
    write(tmp_path / "orders/a.csv", f"user,item,time,listed,paid,units\n{line}\n")
    visits = sessionize(tmp_path, MAPPING, engine=engine)
    assert (visits.count() if engine == "spark" else len(visits)) == 3


def test_a_shops_logs_as_they_really_come(engine, tmp_path):
    at = pd.Timestamp("2026-04-13 08:00")
    views = pd.DataFrame({"user": ["41", "42", "NULL", "43"], "item": [1, 1, 2, 2], "time": at})
    views.to_parquet(tmp_path / "views.parquet")  # in nanoseconds
    header = "user,item,time,listed,paid,units"
    first = ["41,1,13 Apr 2026 08:05,10,8,1", "42,1,13 Apr 2026 08:06,10,10,-1"]
    write(
        tmp_path / "orders/dt=1/a.csv", "\n".join([header, *first, "NA,2,13 Apr 2026 09:00,9,9,1"])
    )
    second = '43.0,2.0,"Apr 13, 2026 8:05 PM","$1,200.50","$1,200.50",1,mail'
    write(tmp_path / "orders/dt=2/a.csv", f"{header},utm\n{second}\n{first[0]},\n")
    visits = visits_on(engine, tmp_path, MAPPING, output=tmp_path / "out").fillna({"paid_price": 0})
    outcomes = visits[["user_id", "bought", "paid_price"]].to_numpy().tolist()
    assert outcomes == [["41", 1, 8], ["42", 0, 0], ["43", 1, 1_200.5]]
    funnel = recorded_roles(parquet.ParquetDataset(tmp_path / "out").schema).funnel
    removed = {why: rows for why, rows in funnel.lines.removed.items() if rows}
    assert removed == {"duplicate": 1, "returned": 1, "incomplete": 1}
    assert funnel.views.removed["no_user"] == 1 and not funnel.poor_joins


def test_joins_that_fail_are_said_first_and_stop_at_the_gate(engine, tmp_path, caplog):
    days = pd.date_range("2026-03-01 08:00", periods=10)
    views = pd.DataFrame([(n, 1, day) for day in days for n in range(100, 160)], columns=[*COLUMNS])
    views.to_csv(tmp_path / "views.csv", index=False)
    lines = views[::2].assign(listed=10, paid=[8, 10] * 150, units=1)
    lines["user"] = [
        f"C{n}" if day == days[4] else n for n, day in zip(lines.user, lines.time, strict=True)
    ]
    write(tmp_path / "orders" / "all.csv", lines.to_csv(index=False))
    write(tmp_path / "users.csv", "user,level\n" + "".join(f"0{n},1\n" for n in range(100, 160)))
    write(tmp_path / "items.csv", "item\n" + "".join(f"{n}\n" for n in range(50)))
    pipeline = MAPPING | {"users": {"path": "users.csv", "user": "user"}, "fit": {"max_depth": 0}}
    pipeline["engine"] = engine
    pipeline["items"] = {"path": "items.csv", "item": "item"}  # it holds more than was viewed
    top = " ".join(str(run(pipeline, source=tmp_path)).split()[:100])
    assert "Only 0 of the 30 order lines of 2026-03-05 match a view" in top
    assert "is user 'C100' with product '1', and the views have user '100' with" in caplog.text
    assert "is user 'A000' with product '0', and the views have user '000' with" in top
    assert "Only 0 of the 60 ids in [users] match a view. One that does not is '0000'" in top
    assert "One that does not is '0100'" in caplog.text
    assert "[items]" not in top
    with pytest.raises(GateError, match=r"max_dropped=0.2: 100.0% .* of 2026-03-05"):
        run(pipeline, source=tmp_path, max_dropped=0.2, engine="local")  # a tenth of all is lost


def test_an_id_that_a_spreadsheet_rounded_stops_the_run(engine, tmp_path):
    write(tmp_path / "views.csv", "user,item,time\n1.23457E+11,1,2026-04-13 08:00:00\n")
    line = "5,1,2026-04-13 08:05:00,10,8,1"
    write(tmp_path / "orders/a.csv", f"user,item,time,listed,paid,units\n{line}\n")
    with pytest.raises(InputError, match=r"the id 1.23457E\+11 has lost digits"):
        sessionize(tmp_path, MAPPING, engine=engine)


CANCELLED = {
    "text": ["", "2026-04-13 09:00:00 -0400", "13/04/2026", "no", "yes", "0000-00-00 00:00:00"],
    "typed": pd.to_datetime([None, "2026-04-13", "2026-04-14", None, "2026-04-15", "1900-01-01"]),
}


@pytest.mark.parametrize("kind", CANCELLED)
def test_a_time_of_cancellation_says_cancelled(engine, tmp_path, kind):
    views = pd.DataFrame({"user": range(6), "item": 1, "time": "2026-04-13 08:00:00"})
    write(tmp_path / "views.csv", views.to_csv(index=False))
    (tmp_path / "orders").mkdir()
    lines = views.assign(listed=10, paid=10, units=1, cancelled_at=CANCELLED[kind])
    lines.to_parquet(tmp_path / "orders" / "a.parquet")
    mapping = MAPPING | {"orders": MAPPING["orders"] | {"cancelled": "cancelled_at"}}
    assert visits_on(engine, tmp_path, mapping).bought.tolist() == [1, 0, 0, 1, 0, 1]
