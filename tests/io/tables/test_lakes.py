"""Tables with a log give exactly their libraries' rows, or a message."""

import datetime
import json
import shutil
import sys

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyarrow import parquet
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import StringType

from hor_spark import InputError
from hor_spark.io.tables.opening import opened
from hor_spark.io.tables.request import Request
from hor_spark.spark.frames import to_arrow
from tests.io.tables.reading import in_order, rows, write
from tests.samples import fit, found, two_groups

pytestmark = pytest.mark.filterwarnings("ignore:Delete operation did not match")
SITES = ["a b/c", "007", None]


def batch(first, count=12):
    numbers = range(first, first + count)
    return pa.table(
        {
            "n": numbers,
            "site": [SITES[n % 3] for n in numbers],
            "day": [datetime.date(2026, 3, 1 + n % 2) for n in numbers],
            "at": [datetime.datetime(2026, 3, 1, n % 2, tzinfo=datetime.UTC) for n in numbers],
        }
    )


def delta(root, partitions):
    for first, mode in ((0, "error"), (100, "overwrite"), (200, "append")):
        write_deltalake(root, batch(first), mode=mode, partition_by=partitions or None)
    DeltaTable(root).delete("n = 103 OR n > 208")
    grown = batch(300).append_column("new", pa.array(["v"] * 12))
    write_deltalake(root, grown, mode="append", schema_mode="merge")
    return DeltaTable(root).to_pyarrow_table().to_pylist()


def iceberg_table(root):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:")
    catalog.create_namespace("shop")
    return catalog.create_table("shop.rows", batch(0).schema, location=str(root))


def iceberg(root, partitions):
    table = iceberg_table(root)
    with table.update_spec() as spec:
        for name in partitions:
            spec.add_identity(name)
    table.append(batch(0))
    table.overwrite(batch(100))
    table.append(batch(200))
    table.delete("n = 103 OR n > 208")
    with table.update_schema() as schema:
        schema.rename_column("n", "number").add_column("new", StringType())
    grown = batch(300).append_column("new", pa.array(["v"] * 12))
    table.append(grown.rename_columns(["number", *grown.column_names[1:]]))
    return table.scan().to_arrow().to_pylist()


@pytest.mark.parametrize("partitions", [[], ["day", "site"], ["at"]], ids=str)
@pytest.mark.parametrize("make", [delta, iceberg])
def test_a_table_with_a_past_gives_its_librarys_rows(engine, tmp_path, make, partitions):
    expected = make(tmp_path / "lake" / "t", partitions)
    assert len(expected) == 32
    for path in ("lake/t", "lake", "lake/t/*"):
        assert in_order(rows(tmp_path / path, engine)) == in_order(expected)


@pytest.mark.parametrize(("make", "inner"), [(delta, ""), (iceberg, "data/")])
def test_a_partition_or_a_pattern_gives_its_current_rows(engine, tmp_path, make, inner):
    expected = [row for row in make(tmp_path, ["day"]) if row["day"].day == 2]
    for path in ("day=2026-03-02", "day=*-02/*.parquet"):
        assert in_order(rows(tmp_path / f"{inner}{path}", engine)) == in_order(expected)


def test_overwritten_rows_have_no_part_in_a_fit(engine, tmp_path):
    current = two_groups(np.arange(2_000) // 20)
    write_deltalake(tmp_path, current.assign(t=1 - current.t))
    write_deltalake(tmp_path, current, mode="overwrite")
    assert found(fit(tmp_path, engine=engine)) == found(fit(current))


@pytest.mark.parametrize("make", [delta, iceberg])
def test_a_table_among_other_files_is_named_and_nothing_is_to_be_removed(tmp_path, make):
    make(tmp_path / "t", [])
    parquet.write_table(batch(0), tmp_path / "other.parquet")
    with pytest.raises(InputError, match=r"table .*t among other files") as raised:
        rows(tmp_path, "local")
    assert "remove" not in str(raised.value).lower() and "delete" not in str(raised.value).lower()


def commit(root, *actions):
    log = root / "_delta_log"
    number = len(list(log.glob("*.json")))
    write(log / f"{number:020}.json", "\n".join(map(json.dumps, actions)))


def first_action(root, kind):
    lines = (root / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_deletion_vectors_are_refused_by_name_once_there_is_one(engine, tmp_path):
    write_deltalake(tmp_path, batch(0, 40), configuration={"delta.enableDeletionVectors": "true"})
    assert len(rows(tmp_path, engine)) == 40
    added = first_action(tmp_path, "add")
    vector = {"storageType": "u", "pathOrInlineDv": "a" * 20, "offset": 1}
    vector |= {"sizeInBytes": 40, "cardinality": 6}
    removed = {"path": added["path"], "dataChange": True}
    commit(tmp_path, {"remove": removed}, {"add": added | {"deletionVector": vector}})
    with pytest.raises(InputError, match="uses deletion vectors"):
        rows(tmp_path, engine)


def test_column_mapping_is_refused_by_name(tmp_path):
    write_deltalake(tmp_path, batch(0))
    about = first_action(tmp_path, "metaData")
    schema = json.loads(about["schemaString"])
    for number, field in enumerate(schema["fields"], 1):
        mapped = {"id": number, "physicalName": field["name"]}
        field["metadata"] = {f"delta.columnMapping.{key}": value for key, value in mapped.items()}
    about |= {"schemaString": json.dumps(schema)}
    about["configuration"] = {"delta.columnMapping.mode": "name"}
    commit(
        tmp_path, {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"metaData": about}
    )
    with pytest.raises(InputError, match="uses column mapping"):
        rows(tmp_path, "local")


def test_an_iceberg_table_that_was_made_anew_needs_its_metadata_file(tmp_path):
    iceberg(tmp_path, [])
    table = iceberg_table(tmp_path)
    table.append(batch(900))
    with pytest.raises(InputError, match=r"rival histories.*metadata file"):
        rows(tmp_path, "local")
    assert in_order(rows(table.metadata_location, "local")) == in_order(batch(900).to_pylist())


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    write_deltalake(tmp_path, batch(0))
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"Delta table .* pip install 'hor-spark\[delta\]'"):
        rows(tmp_path, "local")


def test_a_streaming_sinks_uncommitted_parts_are_left_out(spark, engine, tmp_path):
    (tmp_path / "in").mkdir()
    parquet.write_table(batch(0).select(["n"]), tmp_path / "in" / "a.parquet")
    stream = spark.readStream.schema("n long").parquet(str(tmp_path / "in")).writeStream
    stream = stream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    stream.start(str(tmp_path / "out"), format="parquet").awaitTermination()
    parquet.write_table(batch(50).select(["n"]), tmp_path / "out" / "part-uncommitted.parquet")
    for path in ("out", "out/*.parquet"):
        assert sorted(row["n"] for row in rows(tmp_path / path, engine)) == list(range(12))


def test_a_copied_iceberg_table_says_whose_files_it_reads(tmp_path, caplog):
    iceberg(tmp_path / "first", [])
    shutil.copytree(tmp_path / "first", tmp_path / "second")
    assert rows(tmp_path / "second", "local") == rows(tmp_path / "first", "local")
    assert caplog.text.count("is a copy. Its log names the files in") == 1


def test_a_dropped_table_is_not_read_for_its_successor(tmp_path):
    """The dropped one has lost its first metadata files, and has the highest number."""
    iceberg(tmp_path, [])
    for file in sorted(tmp_path.glob("metadata/*.metadata.json"))[:3]:
        file.unlink()
    iceberg_table(tmp_path).append(batch(900))
    with pytest.raises(InputError, match=r"rival histories.*metadata file"):
        rows(tmp_path, "local")


def taken_over(table, root):
    parquet.write_table(batch(0), root / "old.parquet")
    table.add_files([str(root / "old.parquet")])
    with table.update_schema() as schema:
        schema.rename_column("n", "number")


def nested(table, root):
    with table.update_schema() as schema:
        schema.union_by_name(pa.schema({"about": pa.struct({"a": pa.string(), "b": pa.string()})}))
    table.append(batch(0).append_column("about", pa.array([{"a": "kept", "b": "dropped"}] * 12)))
    with table.update_schema() as schema:
        schema.rename_column("about.a", "renamed").delete_column("about.b")
    with table.update_schema() as schema:
        schema.add_column(("about", "b"), StringType())


@pytest.mark.parametrize(
    ("change", "first"),
    [
        (taken_over, {"number": 0, "site": SITES[0]}),
        (nested, {"n": 0, "about": {"renamed": "kept", "b": None}}),
    ],
)
def test_icebergs_fields_follow_their_ids(engine, database, tmp_path, change, first):
    table = iceberg_table(tmp_path / "t")
    change(table, tmp_path)
    expected = table.scan().to_arrow().to_pylist()
    assert expected[0].items() >= first.items()
    assert in_order(rows(tmp_path / "t", engine)) == in_order(expected)
    as_a_log = database.frame(database.files(tmp_path / "t", Request()).table())
    as_a_log = as_a_log if engine == "local" else to_arrow(as_a_log)
    assert in_order(as_a_log.to_pylist()) == in_order(expected)
    with opened(tmp_path / "t", "local", streams=True) as streamed:
        assert in_order(pa.concat_tables(streamed.batches()).to_pylist()) == in_order(expected)
