"""The exported SQL gives `transform`'s segment for every row, in three real databases."""

import datetime
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from psycopg import sql

from hor_spark import InputError
from hor_spark.io.tables.opening import to_spark
from tests.policy.shops import exact, fitted
from tests.samples import fit, respond, two_groups

NAME = "a.b `c` 'ü' \"q\" \\ <i>%s ${x} {0}"
DAY, MOMENT = datetime.date(2018, 3, 11), datetime.datetime(2018, 3, 11, 2, 30)
TICK, UTC = datetime.timedelta(microseconds=1), datetime.UTC
EDGES = [None, np.nan, np.inf, -np.inf, -0.0]
# The type in Arrow and PostgreSQL, values whose effects alternate, and values only met later.
COLUMNS = {
    "double": (pa.float64(), "float8", [-1e-7, 0.1, 0.3, 2.0, 1e300, np.nan], [*EDGES, 0.2, 0.15]),
    "missing alone": (pa.float64(), "float8", [1.5, None], EDGES),
    "float": (pa.float32(), "float4", [None, 0.1, 0.7, 2.0**24 + 2, 2.0**24 + 4], EDGES),
    "decimal": (
        pa.decimal128(38, 18),
        "numeric(38, 18)",
        [Decimal(n) / 100 for n in (10, 57, 113, 1999, 2001, 3578, 1234567)],
        [None],
    ),
    "long": (pa.int64(), "int8", [-(2**62), -5, 2**30, 2**60, 2**60 + 1, 2**60 + 2], [None, 0]),
    "date": (
        pa.date32(),
        "date",
        [DAY, DAY + datetime.timedelta(1), None],
        [datetime.date(1960, 1, 1)],
    ),
    "instant": (
        pa.timestamp("us", "UTC"),
        "timestamptz",
        [MOMENT.replace(tzinfo=UTC) + n * TICK for n in range(3)],
        [None],
    ),
    "wall time": (pa.timestamp("us"), "timestamp", [MOMENT + n * TICK for n in range(3)], [None]),
    "duration": (
        pa.duration("us"),
        "interval",
        [-TICK, TICK, datetime.timedelta(40), None],
        [0 * TICK],
    ),
    "time of day": (
        pa.time64("us"),
        "time",
        [datetime.time(n, 0, 0, 1) for n in (0, 9, 23)],
        [None],
    ),
    "spaces": (pa.string(), "text", ["a\u00a0", "a", "\u2003a", "b"], [" a ", "b\u00a0"]),
    "boolean": (pa.bool_(), "bool", [True, False], [None]),
    "text": (
        pa.string(),
        "text",
        ["it's", "a\\b", "\\", "${x}", "<b>&", "", 'é\n"', "%_", "a ", "';--", None],
        ["new", "IT'S", "a", "a\\\\b"],
    ),
}


def in_spark(request, rows, expression, _):
    frame = to_spark(request.getfixturevalue("spark"), rows)
    return [segment for _, segment in sorted(frame.selectExpr("n", expression).collect())]


def in_duckdb(request, rows, expression, _):
    with duckdb.connect() as link:
        link.register("given", rows)
        return [
            segment
            for (segment,) in link.execute(f"SELECT {expression} FROM given ORDER BY n").fetchall()
        ]


def in_postgresql(request, rows, expression, dtype):
    link = request.getfixturevalue("postgresql")
    link.execute("DROP TABLE IF EXISTS given")
    link.execute(f"CREATE TABLE given (n int, {sql.Identifier(NAME).as_string(link)} {dtype})")
    link.cursor().executemany(
        "INSERT INTO given VALUES (%s, %s)", [list(r.values()) for r in rows.to_pylist()]
    )
    return [segment for (segment,) in link.execute(f"SELECT {expression} FROM given ORDER BY n")]


DATABASES = {"spark": in_spark, "duckdb": in_duckdb, "postgresql": in_postgresql}


@pytest.mark.parametrize("dialect", DATABASES)
@pytest.mark.parametrize("case", COLUMNS)
def test_sql_equals_transform(request, dialect, case):
    dtype, server_type, values, later = COLUMNS[case]
    frame = two_groups(np.arange(1_000 * len(values)) % len(values))
    frame = respond(frame, 3 * (frame.x % 2) - 1, np.random.default_rng(1))
    known = pa.table(
        {NAME: pa.array(values, dtype).take(frame.x.to_numpy()), "t": frame.t, "y": frame.y}
    )
    model = fit(known, [NAME], max_depth=6, preset="paper")
    if pa.types.is_floating(dtype) or pa.types.is_decimal(dtype):
        cuts = model.tree.features[0].cuts
        exact = [Decimal(repr(c)) for c in cuts] if case == "decimal" else [float(c) for c in cuts]
        later = [
            *later,
            *exact,
            *([] if case == "decimal" else np.nextafter(exact, np.inf).tolist()),
        ]
    rows = pa.table(
        {"n": range(len(values) + len(later)), NAME: pa.array([*values, *later], dtype)}
    )
    expected = model.transform(rows)["hor_segment"].to_pylist()
    assert len(set(expected)) > 1
    assert DATABASES[dialect](request, rows, model.to_sql(dialect), server_type) == expected


@pytest.mark.parametrize("dialect", DATABASES)
def test_every_exported_column_equals_transform(request, dialect):
    """Three actions, arms that need quoting, and a segment without an estimate for one of them."""
    arms = {0: "none", 10: "it's \\ ${x}", 20: "20"}
    rates = [(0.05, 0.05, 0.05), (0.05, 0.09, 0.09), (0.05, 0.05, 0.2), (0.05, 0.06, 0.075)]
    rates.append((0.05, 0.04, 0.04))
    kinds = [
        {"x": x, "cost": 40.0, "rates": dict(zip(arms, own, strict=True))}
        for x, own in enumerate(rates)
    ]
    table = exact(kinds).query("x > 0 or t < 20").rename(columns={"x": NAME})
    model = fitted(
        table.assign(t=table.t.map(arms)),
        features=[NAME],
        control="none",
        effect="profit",
        confounders="",
    )
    rows = pa.table({"n": range(7), NAME: pa.array([0, 1, 2, 3, None, -5, 9], pa.int64())})
    scored = model.transform(rows, actions=True, intervals=True, all_arms=True)
    assert len(set(scored["hor_action"].to_pylist())) == 3 and scored["hor_effect_20"].null_count
    for column in scored.column_names[2:]:
        found = DATABASES[dialect](request, rows, model.to_sql(dialect, column=column), "int8")
        assert found == scored[column].to_pylist(), column
    if dialect == "spark":
        frame = to_spark(request.getfixturevalue("spark"), rows)
        on_spark = model.transform(frame, actions=True, intervals=True, all_arms=True)
        assert [row.asDict() for row in sorted(on_spark.collect())] == scored.to_pylist()


def test_the_dialect_defaults_to_spark_and_is_checked(cli, tmp_path):
    model = fit(two_groups(np.repeat([0, 1], 500)))
    model.save(tmp_path)
    assert model.to_sql() == model.to_sql("spark") != model.to_sql("duckdb")
    assert cli("show", tmp_path, "--format", "sql", "--dialect", "duckdb")[
        1
    ].strip() == model.to_sql("duckdb")
    with pytest.raises(InputError, match="mean 'postgresql'"):
        model.to_sql("postgress")
    action = cli("show", tmp_path, "--format", "sql", "--column", "hor_action")[1]
    assert action.strip() == model.to_sql(column="hor_action") and "'treat'" in action
    with pytest.raises(InputError, match="mean 'hor_action'"):
        model.to_sql(column="hor_actions")


def test_a_tree_scores_a_stream_without_python(spark, tmp_path):
    frame = two_groups(np.repeat([0, 1], 500))
    model = fit(frame)
    frame.to_parquet(tmp_path / "rows.parquet")
    batch = spark.read.parquet(str(tmp_path))
    plan = model.transform(batch)._jdf.queryExecution().executedPlan().toString()
    assert "Python" not in plan and "Arrow" not in plan
    scored = model.transform(spark.readStream.schema(batch.schema).parquet(str(tmp_path)))
    query = (
        scored.writeStream.format("memory").queryName("scored").trigger(availableNow=True).start()
    )
    query.awaitTermination()
    streamed = spark.table("scored").toPandas()
    spark.catalog.dropTempView("scored")  # other tests list the session's tables
    assert streamed.equals(model.transform(frame))
