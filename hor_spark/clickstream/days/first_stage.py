"""The first stage, day by day. A run redoes only the days whose logs have changed.

A day's pieces of visits depend on its own views. Its matched order lines depend on its own lines,
and on the views of the `order_hours` before them. A day is stored with a fingerprint of those
inputs, and is redone when that changes, so the result never depends on what was stored.
"""

import hashlib
import json
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days import daily
from hor_spark.clickstream.days.currencies import require_one_currency
from hor_spark.clickstream.days.file_index import (
    FileIndex,
    ScannedLog,
    StoredFileIndex,
    Transform,
    scan_log,
    within,
)
from hor_spark.clickstream.days.stores import Fingerprint, Store
from hor_spark.clickstream.drop_reasons import kept_rows
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.portable import spark_only_part
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.errors import InputError
from hor_spark.model.records import as_plain
from hor_spark.options import SessionOptions
from hor_spark.progress import log, step


@dataclass(frozen=True)
class Work:
    """How much the first stage had to redo, as the manifest records it."""

    days: int  # the period's days that have views
    days_sessionized: list[str]  # ISO dates of the days whose views were collapsed anew
    days_matched: list[str]  # ISO dates of the days whose order lines were matched anew
    files_read: int


@dataclass(frozen=True)
class Days:
    """The result of the first stage."""

    pieces: Rows  # of visits, in the period
    lines: Rows  # up to the period's end, since earlier lines give prices
    prices: Rows | None  # how often each product showed each price
    views: FileIndex
    orders: FileIndex
    work: Work


def settings_digest(sources: Sources, mapping: LogMapping, options: SessionOptions) -> str:
    """Return a digest of everything but the rows that a stored day depends on."""
    rules = {"gap_minutes", "order_hours", "free_price", "time_zone", "visit_time"}
    facts = [
        bool(options.regular_price),
        mapping.model_dump(mode="json", include={"views", "orders", "currency"}),
        options.model_dump(mode="json", include=rules),
        *(log.read_settings for log in (sources.views, sources.lines) if log),
        sources.database.session_zone() if spark_only_part(mapping) else None,
    ]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class FirstStage:
    sources: Sources
    mapping: LogMapping
    options: SessionOptions
    period: Period
    store: Store
    reads_once: bool = False  # read each log once, even if that holds views from before the period

    def run(self, rebuild: bool) -> Days:
        """Return the period's days, after redoing and storing those whose logs have changed."""
        database, period, store = self.sources.database, self.period, self.store
        earlier = store.open(settings_digest(self.sources, self.mapping, self.options), rebuild)
        with ExitStack() as held, database.holding():

            def hold(rows: Rows) -> Rows:
                return held.enter_context(store.hold(rows))

            with step("Reading orders and views", done=0):
                orders, views = self._scan(earlier, hold)
            if any(map(period.contains, views.file_index.digests())):
                require_one_currency(
                    self.mapping.currency, views.file_index, orders.file_index, period
                )
            self._require_views(views.file_index)
            view_digests = views.file_index.digests()
            view_fingerprints = {
                day: digest for day, digest in view_digests.items() if period.contains(day)
            }
            line_fingerprints = self._line_fingerprints(orders.file_index.digests(), view_digests)
            stale_views = self._stale_days("visits", view_fingerprints)
            stale_lines = self._stale_days("lines", line_fingerprints)
            days_in_reach = {
                view_day
                for day in stale_lines
                if period.contains(day)
                for view_day in self._days_in_reach(day)
            }
            view_days = (days_in_reach & view_digests.keys()) | stale_views.keys()
            line_days = set(stale_lines)
            kept_views = kept_rows(views.of_days(view_days, hold))
            with step("Matching order lines to views", done=0.3):
                lines = orders.of_days(line_days, hold=lambda rows: rows)
                self._match_lines(lines, kept_views, stale_lines, orders)
            with step("Collapsing sessions into visits", done=0.4):
                self._collapse_views(within(kept_views, set(stale_views)), stale_views)
        # Keep the days after the period for later runs, and earlier lines because they give prices.
        from_now = {day for day in view_digests if day >= period.first}
        store.commit(
            {"views": views.file_index.stored(), "orders": orders.file_index.stored()},
            {"visits": from_now, "prices": from_now, "lines": orders.file_index.digests().keys()},
            self.sources.memory,
        )
        if earlier:
            log.info("Processed %d of %d days anew.", len(stale_views), len(view_fingerprints))
        return Days(
            pieces=store.read("visits", view_fingerprints),
            lines=store.read("lines", line_fingerprints),
            prices=store.read("prices", view_fingerprints) if self._infers_prices else None,
            views=views.file_index,
            orders=orders.file_index,
            work=Work(
                days=len(view_fingerprints),
                days_sessionized=[str(date_of(day)) for day in sorted(stale_views)],
                days_matched=[str(date_of(day)) for day in sorted(stale_lines)],
                files_read=len(views.files_read(view_days) | orders.files_read(line_days)),
            ),
        )

    def _scan(
        self, earlier: dict[str, StoredFileIndex], hold: Transform
    ) -> tuple[ScannedLog, ScannedLog]:
        """Scan the orders and the views. A log's rows are held if all of them will be needed."""
        options, currency = self.options, self.mapping.currency
        assert self.sources.views
        orders = scan_log(
            self.sources.database,
            "orders",
            self.sources.lines,
            partial(daily.mark_lines, options=options, currency=currency),
            earlier.get("orders"),
            None if earlier else hold,
        )
        views = scan_log(
            self.sources.database,
            "views",
            self.sources.views,
            partial(
                daily.mark_views,
                view_columns=self.sources.view_columns,
                options=options,
                currency=currency,
            ),
            earlier.get("views"),
            None if earlier or (self.period.has_start and not self.reads_once) else hold,
        )
        return orders, views

    @property
    def _infers_prices(self) -> bool:
        return not self.mapping.orders.has_regular_price and bool(self.options.regular_price)

    def _require_views(self, views: FileIndex) -> None:
        """Raise an `InputError` if the period has no usable view."""
        if views.drop_counts(self.period)[None]:
            return
        ends = [f"{name} {day}" for name, day in as_plain(self.period.dates()).items() if day]
        within_period = f" within {' '.join(ends)}" if ends else ""
        days = sorted(views.digests())
        available = f", from {date_of(days[0])} to {date_of(days[-1])}" if days else ""
        raise InputError(
            f"No view has a user, a product and a time{within_period} "
            f"({views.drop_counts(Period('UTC')).total():,} rows were read as views{available})."
        )

    def _days_in_reach(self, day: int) -> range:
        return self.period.days_in_reach(day, round(self.options.order_hours * times.HOUR))

    def _line_fingerprints(
        self, line_digests: dict[int, Fingerprint], view_digests: dict[int, Fingerprint]
    ) -> dict[int, Fingerprint]:
        """Return each day's fingerprint: the digests of its lines and of the views in reach.

        Lines before the period only give prices, so any earlier matching of them will do.
        """
        stored, fingerprints = self.store.fingerprints("lines"), {}
        for day, digest in line_digests.items():
            if self.period.contains(day):
                fingerprints[day] = [
                    digest,
                    [view_digests.get(other) for other in self._days_in_reach(day)],
                ]
            elif day < self.period.first:
                fingerprints[day] = (
                    stored[day] if day in stored and stored[day][0] == digest else [digest, None]
                )
        return fingerprints

    def _stale_days(
        self, table: str, fingerprints: dict[int, Fingerprint]
    ) -> dict[int, Fingerprint]:
        """Return the days that are not stored with their current fingerprint."""
        tables = (table, "prices") if table == "visits" and self._infers_prices else (table,)
        stored = [self.store.fingerprints(name) for name in tables]
        return {
            day: fingerprint
            for day, fingerprint in fingerprints.items()
            if any(by_day.get(day) != fingerprint for by_day in stored)
        }

    def _match_lines(
        self, lines: Rows, views: Rows, fingerprints: dict[int, Fingerprint], orders: ScannedLog
    ) -> None:
        """Match these days' order lines to their views, and store them."""
        database, lines = self.sources.database, daily.distinct_lines(lines)
        count = sum(
            rows for day, (rows, _) in orders.file_index.digests().items() if day in fingerprints
        )
        lines = database.cached(lines) if fingerprints else lines
        self.store.write(
            "lines",
            daily.match_lines_to_views(database, lines, count, views, self.options),
            fingerprints,
        )

    def _collapse_views(self, views: Rows, fingerprints: dict[int, Fingerprint]) -> None:
        """Collapse these days' views into pieces of visits, and store them and their prices."""
        sources, daily_rows = self.sources, [count for count, _ in fingerprints.values()]
        pieces = daily.pieces(
            sources.database, views, sources.view_columns, self.options, daily_rows
        )
        self.store.write("visits", pieces, fingerprints)
        if self._infers_prices:
            self.store.write("prices", daily.shown_prices(views), fingerprints)
