"""The first stage, day by day. A run redoes only the days whose logs have changed.

A day's pieces of visits depend on its own views, and its order lines on its own lines and on the
views within reach before them. What comes out never depends on what earlier runs stored.
"""

import hashlib
import json
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from hor_spark.backends.text import Rows
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days import daily
from hor_spark.clickstream.days.currencies import require_one_currency
from hor_spark.clickstream.days.ledger import Ledger, StoredLedger
from hor_spark.clickstream.days.scanning import ScannedLog, Step, scan_log, within
from hor_spark.clickstream.days.stores import Key, Store
from hor_spark.clickstream.days.work import Work
from hor_spark.clickstream.fates import survivors
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.portable import sparks_own
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.errors import InputError
from hor_spark.model.records import as_plain
from hor_spark.options import SessionOptions
from hor_spark.progress import log, step


@dataclass(frozen=True)
class Days:
    pieces: Rows  # of the period
    lines: Rows  # up to its end, since earlier lines give prices
    prices: Rows | None  # how often each product showed each price
    views: Ledger
    orders: Ledger
    work: Work


@dataclass(frozen=True)
class FirstStage:
    sources: Sources
    mapping: LogMapping
    options: SessionOptions
    period: Period
    store: Store
    reads_once: bool = False  # even where that means to hold the views from before the period

    def run(self, rebuild: bool) -> Days:
        """Return the period's days, after redoing and storing those whose logs have changed."""
        database, period, store = self.sources.database, self.period, self.store
        earlier = store.open(self._settings(), rebuild)
        with ExitStack() as held, database.holding():

            def hold(rows: Rows) -> Rows:
                return held.enter_context(store.hold(rows))

            with step("Reading orders and views"):
                orders, views = self._scan(earlier, hold)
            if any(map(period.holds, views.ledger.digests())):
                require_one_currency(self.mapping.currency, views.ledger, orders.ledger, period)
            self._require_views(views.ledger)
            seen = views.ledger.digests()
            view_keys = {day: key for day, key in seen.items() if period.holds(day)}
            line_keys = self._line_keys(orders.ledger.digests(), seen)
            stale_views = self._stale("visits", view_keys)
            stale_lines = self._stale("lines", line_keys)
            owners = {d for day in stale_lines if period.holds(day) for d in self._reaching(day)}
            view_days, line_days = (owners & seen.keys()) | stale_views.keys(), set(stale_lines)
            rows = survivors(views.of_days(view_days, hold))
            with step("Matching order lines to views"):
                self._match(orders.of_days(line_days, lambda own: own), rows, stale_lines, orders)
            with step("Collapsing sessions into visits"):
                self._collapse(within(rows, set(stale_views)), stale_views)
        # Days after the period are a later night's. Lines before it still give prices.
        from_now = {day for day in seen if day >= period.first}
        store.commit(
            {"views": views.ledger.stored(), "orders": orders.ledger.stored()},
            {"visits": from_now, "prices": from_now, "lines": orders.ledger.digests().keys()},
            self.sources.memory,
        )
        if earlier:
            log.info("Sessionized %d of %d days anew.", len(stale_views), len(view_keys))
        return Days(
            pieces=store.read("visits", view_keys),
            lines=store.read("lines", line_keys),
            prices=store.read("prices", view_keys) if self._infers_prices else None,
            views=views.ledger,
            orders=orders.ledger,
            work=Work(
                days=len(view_keys),
                days_sessionized=[str(date_of(day)) for day in sorted(stale_views)],
                days_matched=[str(date_of(day)) for day in sorted(stale_lines)],
                files_read=len(views.files_read(view_days) | orders.files_read(line_days)),
            ),
        )

    def _scan(self, earlier: dict[str, StoredLedger], hold: Step) -> tuple[ScannedLog, ScannedLog]:
        """Return the orders and the views. Their rows are held if all of them will be needed."""
        options, currency = self.options, self.mapping.currency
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
            partial(daily.mark_views, shown=self.sources.shown, options=options, currency=currency),
            earlier.get("views"),
            None if earlier or (self.period.has_start and not self.reads_once) else hold,
        )
        return orders, views

    @property
    def _infers_prices(self) -> bool:
        return not self.mapping.orders.original_price and bool(self.options.regular_price)

    def _settings(self) -> str:
        """Return a digest of all that a stored day depends on, but for its rows."""
        rules = {"gap_minutes", "order_hours", "free_price", "time_zone", "visit_time"}
        facts = [
            self._infers_prices,
            self.mapping.model_dump(mode="json", include={"views", "orders", "currency"}),
            self.options.model_dump(mode="json", include=rules),
            *(log.reading for log in (self.sources.views, self.sources.lines)),
            self.sources.database.session_zone() if sparks_own(self.mapping) else None,
        ]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def _require_views(self, views: Ledger) -> None:
        if views.fates(self.period)[None]:
            return
        ends = [f"{name} {day}" for name, day in as_plain(self.period.dates()).items() if day]
        asked = f" within {' '.join(ends)}" if ends else ""
        days = sorted(views.digests())
        found = f", from {date_of(days[0])} to {date_of(days[-1])}" if days else ""
        raise InputError(
            f"No view has a user, a product and a time{asked} "
            f"({views.fates(Period('UTC')).total():,} rows were read as views{found})."
        )

    def _reaching(self, day: int) -> range:
        return self.period.reaching(day, round(self.options.order_hours * times.HOUR))

    def _line_keys(self, own: dict[int, Key], views: dict[int, Key]) -> dict[int, Key]:
        """Return what each day's matched lines depend on.

        Lines before the period only give prices, so any earlier matching of them will do.
        """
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

    def _match(self, lines: Rows, views: Rows, keys: dict[int, Key], orders: ScannedLog) -> None:
        database, lines = self.sources.database, daily.distinct_lines(lines)
        count = sum(rows for day, (rows, _) in orders.ledger.digests().items() if day in keys)
        lines = database.cached(lines) if keys else lines
        self.store.write(
            "lines", daily.attribute(database, lines, count, views, self.options), keys
        )

    def _collapse(self, views: Rows, keys: dict[int, Key]) -> None:
        sources, rows = self.sources, [count for count, _ in keys.values()]
        pieces = daily.pieces(sources.database, views, sources.shown, self.options, rows)
        self.store.write("visits", pieces, keys)
        if self._infers_prices:
            self.store.write("prices", daily.shown_prices(views), keys)
