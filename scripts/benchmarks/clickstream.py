"""Sessionizing on both engines, beside a bare query that must find the same visits."""

import json
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow.compute as pc
from pyarrow import parquet
from pyspark.sql import SparkSession

from hor_spark import run
from hor_spark.pipeline.sessionizer import make_visits
from scripts.benchmarks import bare_query
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.stores import (
    LOGS,
    daily_store,
    even_store,
    repeated_store,
    shelf_store,
    skewed_store,
)
from scripts.benchmarks.tables import Tables

FEW, SOME, CLICKS, MANY = 1_000_000, 5_000_000, 20_000_000, 100_000_000
_IN_PROCESS = "sessionizing 20M clicks in process"
_NIGHT, _NIGHT_BEFORE, _WINDOW = "2018-03-31", "2018-03-30", 28
Store = Callable[[Tables, int, bool], Path]


def _layout(listed_only: bool) -> dict[str, Any]:
    return {"layout": "jd", "users": {"listed_only": listed_only}}


@dataclass
class _Sides:
    """Ours and the query, on Spark if there is a session. They write Parquet, as users do."""

    tables: Tables
    spark: SparkSession | None = None
    _found: dict[tuple[Path, bool], tuple[int, int]] = field(default_factory=dict)

    def ours(
        self, clicks: int, listed_only: bool, small: bool, store: Store = even_store, **options: Any
    ) -> None:
        source, output = store(self.tables, clicks, small), self.tables.folder / "visits"
        options |= {"engine": "spark" if self.spark else "local", "rebuild": True}
        made = make_visits(source, _layout(listed_only), self.spark, False, output, **options)
        assert made.funnel.views
        is_whole = small or made.funnel.views.rows_in == self.tables.size(clicks, small)
        require(is_whole, "clicks were lost")
        self._agree(source, listed_only, made.funnel.visits.rows_out, made.funnel.bought)

    def query(self, clicks: int, listed_only: bool, small: bool, store: Store = even_store) -> None:
        source = store(self.tables, clicks, small)
        output = self.tables.folder / ("queried" if self.spark else "queried.parquet")
        if self.spark:
            bare_query.on_spark(self.spark, source, output, listed_only)
        else:
            bare_query.on_duckdb(source, output, listed_only)
        bought = parquet.read_table(output, columns=["bought"])["bought"]
        self._agree(source, listed_only, len(bought), pc.sum(bought).as_py())

    def _agree(self, source: Path, listed_only: bool, visits: int, bought: int) -> None:
        """The query keeps the few visits that led only to a gift, and so has a little more."""
        other, others_bought = self._found.setdefault((source, listed_only), (visits, bought))
        is_same = bought == others_bought and abs(visits / other - 1) < 0.01
        require(is_same, f"{visits, bought} visits and purchases beside {other, others_bought}")


def in_process(tables: Tables) -> Race:
    sides = _Sides(tables)
    shelf_store(tables, CLICKS)

    def whole_run(small: bool, **options: Any) -> None:
        source, output = shelf_store(tables, CLICKS, small), tables.folder / "run"
        options |= {"engine": "local", "rebuild": True}
        summary = run(_layout(False), source=source, output=output, **options).summary()
        require(summary["rows"] > tables.size(CLICKS, small) / 2, "visits were lost")
        if "unbought" in options and not small:
            require(summary["instrument"]["usable"], "the witness fit declined")

    query, whole, witnessed = "the query on DuckDB", "their whole `run`", "the same with witnesses"
    contenders: dict[str, Callable[[bool], None]] = {
        query: partial(sides.query, CLICKS, False, store=shelf_store),
        _IN_PROCESS: partial(sides.ours, CLICKS, False, store=shelf_store),
        whole: whole_run,
        witnessed: partial(whole_run, unbought="witness"),
    }
    targets = {_IN_PROCESS: 1.2, whole: 2, witnessed: 2.5}
    return Race(contenders, [Pair(name, (query,), most) for name, most in targets.items()])


def hot_keys(tables: Tables) -> Race:
    sides, hot = _Sides(tables), "a hot user and product in process"
    skewed_store(tables, CLICKS)
    contenders: dict[str, Callable[[bool], None]] = {
        _IN_PROCESS: partial(sides.ours, CLICKS, False),
        hot: partial(sides.ours, CLICKS, False, store=skewed_store),
    }
    return Race(contenders, [Pair(hot, (_IN_PROCESS,), 1.5)])


def spilling(tables: Tables) -> Race:
    sides = _Sides(tables)
    repeated_store(tables, MANY)
    many, fewer = "100M clicks in process, within 4 GB", "20M clicks"
    contenders: dict[str, Callable[[bool], None]] = {
        fewer: partial(sides.ours, CLICKS, False, memory_limit="4GB"),
        many: partial(sides.ours, MANY, False, store=repeated_store, memory_limit="4GB"),
    }
    return Race(contenders, [Pair(many, (fewer,), 6)])


def on_spark(spark: SparkSession, tables: Tables) -> Race:
    sides, name, rival = (
        _Sides(tables, spark),
        "sessionizing 5M clicks on Spark",
        "the query on Spark",
    )
    even_store(tables, SOME)
    contenders = {rival: partial(sides.query, SOME, False), name: partial(sides.ours, SOME, False)}
    return Race(dict(contenders), [Pair(name, (rival,), 1.3)])


def other_stores_on_spark(spark: SparkSession, tables: Tables) -> Race:
    sides, race = _Sides(tables, spark), Race({}, [])
    even_store(tables, FEW), skewed_store(tables, CLICKS)
    listed, hot = "20M clicks on Spark, listed users only", "a hot user and product on Spark"
    for name, rival, clicks, listed_only, most in (
        ("sessionizing 20M clicks on Spark", "the query on Spark", CLICKS, False, 1.3),
        ("1M clicks on Spark, warm", "the query on them", FEW, False, 2),
        (listed, "the query that drops the others first", CLICKS, True, 2),
    ):
        race.contenders[rival] = partial(sides.query, clicks, listed_only)
        race.contenders[name] = partial(sides.ours, clicks, listed_only)
        race.pairs.append(Pair(name, (rival,), most))
    race.contenders[hot] = partial(sides.ours, CLICKS, True, store=skewed_store)
    race.pairs.append(Pair(hot, (listed,), 1.5))
    return race


def nightly(spark: SparkSession, tables: Tables) -> Race:
    """The `jd` layout as it is. The night before ran when the last day's files were not there."""
    output = tables.folder / "night"

    def night(small: bool, date: str, days: int) -> None:
        source = daily_store(tables, CLICKS, small)
        run("jd", spark, source=source, output=output, date=date, window=_WINDOW)
        work = json.loads((output / "manifest.json").read_text())["work"]
        require(len(work["days_sessionized"]) == days, f"it did {work['days_sessionized']}")

    for small in (True, False):
        files = [daily_store(tables, CLICKS, small) / log / f"{_NIGHT}.csv" for log in LOGS]
        hidden = [file.rename(file.with_name(f"_{file.name}")) for file in files]
        try:
            shutil.rmtree(output, ignore_errors=True)
            night(small, _NIGHT_BEFORE, _WINDOW)
        finally:
            for own, file in zip(hidden, files, strict=True):
                own.rename(file)
        shutil.rmtree(f"{output}-{small}", ignore_errors=True)
        output.rename(f"{output}-{small}")

    def one_more(small: bool) -> None:
        shutil.rmtree(output, ignore_errors=True)
        shutil.copytree(f"{output}-{small}", output, copy_function=os.link)
        night(small, _NIGHT, 1)

    def from_nothing(small: bool) -> None:
        shutil.rmtree(output, ignore_errors=True)
        night(small, _NIGHT, _WINDOW)

    name, rival = "one more night on 28 days, whole run on Spark", "the same run from nothing"
    return Race({rival: from_nothing, name: one_more}, [Pair(name, (rival,), 0.6)])
