"""No id of a person reaches a report, a model, a manifest, a status file or a segment table."""

import json
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from hor_spark import HORTree, InputError, RobustHORTree, run, sessionize
from hor_spark.io.tables import merging
from hor_spark.model.privacy import shareable_message
from hor_spark.model.roles import SPARK_SCHEMA
from tests.samples import two_groups

IDS = {"address": "zq.o'secret{}@example.org", "code": "ZQSECRET-{}"}
KEYS = {"user": "user", "item": "item", "time": "time"}
PIPELINE = {
    "views": KEYS | {"path": "views.csv"},
    "orders": KEYS | {"path": "orders.csv", "original_price": "listed", "final_price": "paid"},
    "users": {"path": "users.csv", "user": "user", "features": {"level": "level"}},
    "fit": {"max_depth": 1, "score_model": "tree"},
}


def store(written):
    generator = np.random.default_rng(0)
    users = pd.DataFrame({"user": map(written.format, range(60)), "level": np.arange(60) % 3})
    views = pd.DataFrame({"user": generator.choice(users.user, 1_500), "item": "tea"})
    views["time"] = (pd.Timestamp("2026-03-01") + pd.to_timedelta(views.index * 11, "min")).astype(
        str
    )
    orders = views[::3].assign(listed="10", paid=generator.choice(["8", "10"], 500))
    return {"views": views, "orders": orders, "users": users.assign(login=users.user)}


def in_one_row(table, column):
    return table.assign(**{column: table[column].mask(table.index == 3, table.user)})


def with_features(**features):
    return {"users": PIPELINE["users"] | {"features": features}}


# What goes wrong: the table, its change, and the pipeline's own changes.
FAULTS = {
    "none": ("views", lambda rows: rows, {}),
    "users of another system": ("users", lambda rows: rows.assign(user="x" + rows.user), {}),
    "orders of another system": ("orders", lambda rows: rows.assign(user="x" + rows.user), {}),
    "and a gate": ("orders", lambda rows: rows.assign(user="x" + rows.user), {"max_dropped": 0.1}),
    "swapped columns": ("orders", lambda rows: rows.assign(user=rows.item, item=rows.user), {}),
    "one id for a time": ("views", lambda rows: in_one_row(rows, "time"), {}),
    "ids for times": ("views", lambda rows: rows.assign(time=rows.user), {}),
    "an id for a price": ("orders", lambda rows: in_one_row(rows, "paid"), {}),
    "a ragged row": (
        "views",
        lambda rows: rows.assign(item=rows.item.mask(rows.index == 1_400, "a|b")),
        {},
    ),
    "users as products": (
        "views",
        lambda rows: rows,
        {"items": {"path": "users.csv", "item": "user"}},
    ),
    "an id as a feature": ("views", lambda rows: rows, with_features(login="login")),
    "the key as a feature": ("views", lambda rows: rows, with_features(who="user")),
}


def leaks(folder):
    shared = [file for file in folder.rglob("*.*") if file.suffix in (".html", ".json", ".csv")]
    shared = [file for file in shared if "_daily" not in file.parts]
    return [file.name for file in shared if re.search("(?i)secret", file.read_text())], shared


@pytest.mark.parametrize(
    ("fault", "kind", "engine"),
    [
        *((fault, kind, "local") for fault in FAULTS for kind in IDS),
        *((fault, "code", "spark") for fault in ("users of another system", "a ragged row")),
    ],
    indirect=["engine"],
)
def test_no_shared_file_of_a_run_holds_an_id(tmp_path, monkeypatch, fault, kind, engine):
    monkeypatch.setattr(merging, "bytes_to_sniff", lambda *_: 20_000)  # as if the logs were large
    tables, (name, change, more) = store(IDS[kind]), FAULTS[fault]
    for stem, table in (tables | {name: change(tables[name])}).items():
        (tmp_path / f"{stem}.csv").write_text(table.to_csv(index=False).replace("|", ","))
    pipeline = PIPELINE | {key: value for key, value in more.items() if key in ("users", "items")}
    with suppress(InputError):
        run(
            pipeline,
            source=tmp_path,
            output=tmp_path / "out",
            engine=engine,
            max_dropped=more.get("max_dropped"),
        )
    leaking, shared = leaks(tmp_path / "out")
    assert not leaking
    is_refused_at_once = fault in ("the key as a feature", "a ragged row") and engine == "local"
    assert shared or is_refused_at_once


def test_the_report_has_the_pattern_and_the_terminal_the_id(tmp_path, caplog):
    tables = store("anna{}@example.org")
    for name, table in (tables | {"users": tables["users"].assign(user="x7")}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    assert "aaaa0@aaaaaaa.aaa" in run(PIPELINE, source=tmp_path, engine="local").to_html()
    assert "anna0@example.org" in caplog.text


def test_a_visit_table_that_was_stored_with_ids_passes_none_on(tmp_path):
    tables = store("anna{}@example.org")
    for name, table in (tables | {"users": tables["users"].assign(user="x7")}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    mapping = {name: table for name, table in PIPELINE.items() if name != "fit"}
    visits = sessionize(tmp_path, mapping, engine="local")
    record = visits.schema.metadata[SPARK_SCHEMA].replace(b"aaaa0@aaaaaaa.aaa", b"secret@shop.org")
    assert b"secret" in record
    parquet.write_table(visits.replace_schema_metadata({SPARK_SCHEMA: record}), tmp_path / "v.pq")
    assert "secret" not in RobustHORTree(max_depth=0).fit(tmp_path / "v.pq").to_json()


@pytest.mark.parametrize(
    ("name", "written", "features"),
    [
        ("contact", "secret{}@example.org", "all"),
        ("c7", "secret{}@example.org", ["x", "c7"]),
        ("CustomerID", "secret-{}", ["x", "CustomerID"]),
        ("who", "secret {}", "all"),
        *((name, "secret {}", ["x", name]) for name in ("Billing Name", "uid", "num_client")),
        ("c7", "+49 151 7357{:04}", ["x", "c7"]),
    ],
)
def test_a_column_of_people_is_no_feature(engine, name, written, features):
    frame = two_groups(np.arange(4_000) // 400)
    frame[name] = [written.format(n // 20) for n in range(4_000)]
    model = HORTree(treatment="t", outcome="y", features=features, engine=engine).fit(frame)
    assert not re.search("secret|151 7357", model.to_json())
    assert f"Left out the feature {name!r}: it looks like an id" in model.summary()["notes"][0]


@pytest.mark.parametrize("name", ["store_id", "city", "orders_per_customer", "customer_type"])
def test_other_columns_with_many_values_are(name):
    table = pa.table(two_groups([f"v{n // 80}" for n in range(4_000)]).rename(columns={"x": name}))
    assert HORTree(treatment="t", outcome="y", features="all").fit(table).summary()["splits"]


@pytest.mark.parametrize("name", ["days_last_login", "age_patient", "visitors", "clicks_email"])
def test_measurements_of_people_are_features(name):
    table = two_groups(np.arange(4_000) // 20).rename(columns={"x": name})
    assert HORTree(treatment="t", outcome="y", features="all").fit(table).summary()["splits"]


def test_a_status_file_keeps_the_names_that_the_pipeline_gave(tmp_path):
    tables = store(IDS["code"])
    for name, table in tables.items():
        (in_one_row(table, "paid") if name == "orders" else table).to_csv(tmp_path / f"{name}.csv")
    with pytest.raises(InputError, match="ZQSECRET"):
        run(PIPELINE, source=tmp_path, output=tmp_path / "out", engine="local")
    message = json.loads((tmp_path / "out/status/undated.json").read_text())["message"]
    assert re.search(r"orders\.csv, paid holds 'AAAAAAAA-0+', which is not a number", message)
    assert shareable_message("Column 'age' isn't 'Ann'.", {"age"}) == "Column 'age' isn't 'Aaa'."
