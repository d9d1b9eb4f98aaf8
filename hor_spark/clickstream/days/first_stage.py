"""The first stage, day by day. A run redoes only the days whose logs have changed.

A day's pieces of visits depend on its own views, and its order lines on its own lines and on the
views within reach before them. What comes out never depends on what earlier runs stored.
"""

import hashlib
import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark import __version__
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days import daily, ledger
from hor_spark.clickstream.days.ledger import Ledger
from hor_spark.clickstream.days.stores import Key, Store
from hor_spark.clickstream.fates import survivors
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Log, Sources
from hor_spark.errors import InputError
from hor_spark.options import SessionOptions
from hor_spark.progress import log, step

RULES_VERSION = 2  # raise it with any change to what a stored day holds


@dataclass(frozen=True)
class Days:
    pieces: DataFrame  # of the period
    lines: DataFrame  # up to its end, since earlier lines give prices
    prices: DataFrame | None  # how often each product showed each price
    ledgers: dict[str, Ledger]
    work: dict[str, Any]  # what this run read and redid


class _Log:
    """A log with its ledger. Files that the ledger knows are read only for days to redo."""

    def __init__(
        self, source: Log, mark: Callable[[DataFrame], DataFrame], earlier: dict[str, Any] | None
    ) -> None:
        self._source, self._mark = source, mark
        self._held: DataFrame | None = None
        self.ledger = Ledger.restore(earlier) if earlier else Ledger()
        self.read: set[str] = set()

    def update(self, name: str, hold: Callable[[DataFrame], DataFrame] | None) -> None:
        """`hold` keeps the rows that are read, where all of them will be needed."""
        stamps, known = self._source.stamps, self.ledger
        if gone := sorted(known.stamps.keys() - stamps.keys()):
            log.warning("%d files are gone since the last run, such as %s.", len(gone), gone[0])
        kept = {file for file, stamp in stamps.items() if known.stamps.get(file) == stamp}
        lines = {file: own for file, own in known.lines.items() if file in kept}
        if (fresh := [file for file in stamps if file not in kept]) or not stamps:
            rows = self._rows(fresh)
            self._held = hold(rows) if hold else None
            found = ledger.scan(self._held or rows)
            lines |= {self._source.file_named(file, fresh): own for file, own in found.items()}
        self.ledger = Ledger(stamps, lines)
        self.ledger.check_times(name)

    def _rows(self, files: list[str]) -> DataFrame:
        self.read.update(files if self._source.stamps else ())
        return self._mark(self._source.rows(files))

    def of_days(self, days: set[int], hold: Callable[[DataFrame], DataFrame]) -> DataFrame:
        if self._held:
            return _within(self._held, days)
        files = self.ledger.files_with(days)
        return (
            hold(_within(self._rows(files), days))
            if files
            else self._mark(self._source.rows([])).limit(0)
        )


def _within(rows: DataFrame, days: set[int]) -> DataFrame:
    if days and len(days) == max(days) - min(days) + 1:
        return rows.where(F.col("_day").between(min(days), max(days)))
    return rows.where(F.col("_day").isin(sorted(days)) if days else F.lit(False))


@dataclass
class FirstStage:
    sources: Sources
    mapping: LogMapping
    options: SessionOptions
    period: Period
    store: Store

    def run(self, rebuild: bool) -> Days:
        options, period, store = self.options, self.period, self.store
        earlier = store.open(self._settings(), rebuild)
        views = _Log(
            self.sources.views, lambda r: daily.mark_views(r, options), earlier.get("views")
        )
        orders = _Log(
            self.sources.lines, lambda r: daily.mark_lines(r, options), earlier.get("orders")
        )
        with ExitStack() as held:

            def hold(frame: DataFrame) -> DataFrame:
                return held.enter_context(store.hold(frame))

            with step("Reading orders and views"):
                orders.update("orders", None if earlier else hold)
                views.update("views", None if earlier or period.has_start else hold)
            self._require_views(views.ledger)
            seen = views.ledger.digests()
            view_keys = {day: key for day, key in seen.items() if period.holds(day)}
            line_keys = self._line_keys(orders.ledger.digests(), seen)
            stale_views, stale_lines = (
                self._stale("visits", view_keys),
                self._stale("lines", line_keys),
            )
            owners = {d for day in stale_lines if period.holds(day) for d in self._reaching(day)}
            if stale_views or stale_lines or not earlier:
                rows = survivors(views.of_days((owners & seen.keys()) | stale_views.keys(), hold))
                with step("Matching order lines to views"):
                    lines = daily.distinct_lines(orders.of_days(set(stale_lines), lambda f: f))
                    store.write("lines", daily.attribute(lines, rows, options), stale_lines)
                with step("Collapsing sessions into visits"):
                    self._collapse(_within(rows, set(stale_views)), stale_views)
        ledgers = {"views": views.ledger, "orders": orders.ledger}
        store.commit({name: vars(own) for name, own in ledgers.items()})
        if earlier:
            log.info("Sessionized %d of %d days anew.", len(stale_views), len(view_keys))
        return Days(
            store.read("visits", view_keys),
            store.read("lines", line_keys),
            store.read("prices", view_keys) if self._infers_prices else None,
            ledgers,
            {
                "days": len(view_keys),
                "days_sessionized": [str(date_of(day)) for day in sorted(stale_views)],
                "days_matched": [str(date_of(day)) for day in sorted(stale_lines)],
                "files_read": len(views.read | orders.read),
            },
        )

    @property
    def _infers_prices(self) -> bool:
        return not self.mapping.orders.original_price and bool(self.options.regular_price)

    def _settings(self) -> str:
        """A digest of all that a stored day depends on, but for its rows."""
        spark = self.sources.spark
        rules = {"gap_minutes", "order_hours", "free_price", "time_zone", "visit_time"}
        facts = [
            *(__version__, RULES_VERSION, self._infers_prices),
            self.mapping.model_dump(mode="json", include={"views", "orders"}),
            self.options.model_dump(mode="json", include=rules),
            *(log.reading for log in (self.sources.views, self.sources.lines)),
            spark.conf.get("spark.sql.session.timeZone"),
        ]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def _require_views(self, views: Ledger) -> None:
        if not views.fates(self.period)[None]:
            ends = " ".join(f"{name} {day}" for name, day in self.period.record().items() if day)
            days = sorted(views.digests())
            raise InputError(
                f"No view has a user, a product and a time{f' within {ends}' * bool(ends)} "
                f"({views.fates(Period('UTC')).total():,} rows were read as views"
                + (f", from {date_of(days[0])} to {date_of(days[-1])})." if days else ").")
            )

    def _reaching(self, day: int) -> range:
        return self.period.reaching(day, round(self.options.order_hours * times.HOUR))

    def _line_keys(self, own: dict[int, Key], views: dict[int, Key]) -> dict[int, Key]:
        """Lines before the period only give prices, so any earlier matching of them will do."""
        stored, keys = self.store.keys("lines"), {}
        for day, key in own.items():
            if self.period.holds(day):
                keys[day] = [key, [views.get(other) for other in self._reaching(day)]]
            elif day < self.period.first:
                keys[day] = stored[day] if day in stored and stored[day][0] == key else [key, None]
        return keys

    def _stale(self, table: str, keys: dict[int, Key]) -> dict[int, Key]:
        tables = (table, "prices") if table == "visits" and self._infers_prices else (table,)
        stored = [self.store.keys(name) for name in tables]
        return {day: key for day, key in keys.items() if any(s.get(day) != key for s in stored)}

    def _collapse(self, views: DataFrame, keys: dict[int, Key]) -> None:
        rows = [count for count, _ in keys.values()]
        self.store.write(
            "visits", daily.pieces(views, self.sources.shown, self.options, rows), keys
        )
        if self._infers_prices:
            priced = views.where(F.col("_price").isNotNull())
            self.store.write("prices", priced.groupBy("_day", "item_id", "_price").count(), keys)
