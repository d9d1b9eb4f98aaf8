"""The second stage, from the first one's days to the visit table and its audit."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.first_stage import Days, FirstStage
from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.fates import fate, survivors, tally
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.notes import notes
from hor_spark.clickstream.table import public_columns, visit_roles
from hor_spark.clickstream.window import funnels, period, purchases
from hor_spark.clickstream.window.stitching import VISIT, find_crossings, stitched
from hor_spark.errors import InputError
from hor_spark.options import PeriodOptions, SessionOptions
from hor_spark.progress import log, step
from hor_spark.spark.frames import setting
from hor_spark.tables.spark_reader import with_types

_BROADCAST_KEYS, _BROADCAST_VALUES = 1_000_000, 8_000_000


def _broadcast_if_small(table: DataFrame, keys: int) -> DataFrame:
    """Its size is known by now, and by its own estimate Spark would shuffle all visits for it."""
    allowed = not str(
        table.sparkSession.conf.get("spark.sql.autoBroadcastJoinThreshold")
    ).startswith("-")
    small = keys <= min(_BROADCAST_KEYS, _BROADCAST_VALUES / len(table.columns))
    return F.broadcast(table) if allowed and small else table


@dataclass
class Sessionizer:
    sources: Sources
    mapping: LogMapping
    options: SessionOptions
    dates: PeriodOptions
    work: dict[str, Any] = field(default_factory=dict)  # what the first stage read and redid

    @contextmanager
    def visits(self, store: Store) -> Iterator[tuple[DataFrame, dict[str, Any]]]:
        """The visits, which record their columns' roles, and the audit. Store them in the block."""
        self._period = Period.of(self.dates, self.options.time_zone)
        self._audit: dict[str, Any] = {}
        # The JVM interprets methods above this size, so Spark should rather split them.
        compiled = setting(self.sources.spark, "spark.sql.codegen.hugeMethodLimit", "8000")
        with compiled, ExitStack() as self._cleanup:
            users, items, audited, promotions = self._reference_tables()
            first = FirstStage(self.sources, self.mapping, self.options, self._period, store)
            days = first.run(self.dates.rebuild)
            self.work = days.work
            with step("Adding prices and features"):
                lines = self._lines(days)
                visits = self._kept(days, lines, users, store)
                visits = self._described(visits, lines, items, promotions)
                if audited is not None:
                    visits = self._with_audited(visits, audited)
                yield self._finish(visits), self._audit

    def _small(self, frame: DataFrame) -> tuple[DataFrame, int]:
        rows = self._held(frame).count()
        return _broadcast_if_small(frame, rows), rows

    def _held(self, frame: DataFrame) -> DataFrame:
        self._cleanup.callback(frame.unpersist)
        return frame.persist()

    def _reference_tables(self) -> list[DataFrame | None]:
        """Users, products, audited views and promotions: first, as their mistakes show quickly."""
        found: list[DataFrame | None] = []
        no_fate = F.lit(None).cast("string")
        for name, key in (("users", "user_id"), ("items", "item_id"), ("audited", "_view")):
            if (table := getattr(self.sources, name)) is not None:
                table = self._held(period.one_row_per_key(table, key))
                counted = tally(
                    table.withColumn("_fate", no_fate),
                    rows=F.sum("_rows"),
                    conflicts=F.count_if("_conflict"),
                )
                self._audit[name] = {
                    "keys": counted["kept"],
                    "duplicate_rows": counted["rows"] - counted["kept"],
                    "conflicting_keys": counted["conflicts"],
                }
                table = table.drop("_rows", "_conflict", "_complaint")
                table = _broadcast_if_small(table, counted["kept"])
            found.append(table)
        if self.sources.promotions is not None:
            tally(self.sources.promotions.withColumn("_fate", no_fate))
        return [*found, self.sources.promotions]

    def _lines(self, days: Days) -> DataFrame:
        """The lines that count, with their discounts; `viewed` only where a visit owns them."""
        options, dated = self.options, F.col("_day") >= self._period.first
        lines = survivors(days.lines)
        if days.prices is not None and options.regular_price:
            lines = purchases.with_regular_price(lines, dated, days.prices, options.regular_price)
        lines = self._held(purchases.with_discount(lines, options))
        early = times.local_day(F.col("viewed"), options.time_zone) < self._period.first
        self._audit |= funnels.of_lines(days, lines, dated, early)
        return lines.withColumn("viewed", F.when(dated & ~early, F.col("viewed")))

    def _kept(
        self, days: Days, lines: DataFrame, users: DataFrame | None, store: Store
    ) -> DataFrame:
        """The visits that no rule removes, with their purchases and their users' features."""
        options, crossings = self.options, find_crossings(days.pieces, self.options, self._small)
        formed = days.pieces.count() - crossings.merged
        pieces, visits = stitched(days.pieces, crossings, lambda rows: rows)
        if users is not None and self.mapping.users and self.mapping.users.listed_only:
            # Often most rows go here, so the passes below read only what is left.
            def listed(rows: DataFrame) -> DataFrame:
                return rows.join(users, "user_id", "left_semi")

            own = self._cleanup.enter_context(store.hold(listed(days.pieces)))
            pieces, visits = stitched(own, crossings, listed)
        if users is not None:
            visits = visits.join(users, "user_id", "left")
        owned = _broadcast_if_small(purchases.by_view(lines, options), self._audit["lines"]["in"])
        bought, _ = self._small(purchases.purchases(pieces, owned, options))
        visits = visits.join(bought, VISIT, "left").withColumns(
            {
                "bought": F.coalesce(~F.col("_only_free"), F.lit(False)).cast("int"),
                "_time": F.col("_first" if options.visit_time == "first" else "_last"),
            }
        )
        wait = round(max(options.order_hours * times.HOUR, options.gap_minutes * times.MINUTE))
        reasons = {"only_free": F.col("_only_free")}
        if (end := self._end_of_logs(days, wait)) is not None:
            reasons = {"still_open": F.col("_last") + wait >= end} | reasons
        if options.drop_never_bought or options.max_price_changes is not None:
            changes = period.price_changes(lines.where(F.col("_day") >= self._period.first))
            visits = visits.join(self._small(changes)[0], "item_id", "left")
            if options.drop_never_bought:
                reasons["never_bought"] = F.col("_changes").isNull()
            if options.max_price_changes is not None:
                seen = [day for day in days.ledgers["views"].digests() if self._period.holds(day)]
                most = options.max_price_changes * (max(seen) - min(seen) + 1)
                reasons["price_changes"] = F.col("_changes") > most
        visits = visits.select("*", fate(reasons))
        self._audit |= funnels.of_visits(visits, formed, options.order_hours)
        self._audit |= funnels.of_views(days, formed, self._period)
        return survivors(visits)

    def _end_of_logs(self, days: Days, wait: int) -> int | None:
        """The end of `date`; or, if the logs reach up to now, their last event."""
        now = time.time_ns() // 1_000
        stated = self._period.midnight(self._period.last + 1) if self._period.has_end else None
        if stated is not None and stated <= now:
            return stated
        latest = min(days.ledgers["views"].latest_until(now // times.DAY + 1) or 0, now)
        return latest if stated or latest > now - wait else None

    def _described(
        self,
        visits: DataFrame,
        lines: DataFrame,
        items: DataFrame | None,
        promotions: DataFrame | None,
    ) -> DataFrame:
        """With their products' features, their prices, and any discount known at the view."""
        options = self.options
        shown = {name: F.col(f"_view.v{place}") for place, name in enumerate(self.sources.shown)}
        visits = visits.select("*", *(value.alias(name) for name, value in shown.items()))
        visits = visits.drop("_view", "_first", "_last", "_views", "_only_free", "_changes")
        if items is None:
            visits = visits.withColumn("_catalogue_price", F.lit(None).cast("double"))
        else:
            visits = visits.join(items, "item_id", "left")
        if "_price" not in self.sources.shown:
            visits = visits.withColumn("_price", F.lit(None).cast("double"))
        visits = period.with_price(visits, lines, options)
        if promotions is not None:
            return period.with_promotions(visits, promotions)
        if self.mapping.views.discounted:
            return visits.withColumn("discounted", F.col("_shown_discount").cast("int"))
        return visits

    def _with_audited(self, visits: DataFrame, audited: DataFrame) -> DataFrame:
        view = F.struct(
            F.col("user_id").alias("user"),
            F.col("item_id").alias("item"),
            F.col("_time").alias("time"),
        )
        visits = self._held(visits.withColumn("_view", view).join(audited, "_view", "left"))
        told = F.when(F.col("bought") == 0, F.col("_audited").cast("int"))
        matched = self._audit["audited"]["matched"] = visits.where(told.isNotNull()).count()
        if not matched:
            raise InputError(
                f"None of the {self._audit['audited']['keys']:,} audited views has a discount "
                "filled in and the user, product and time of an unbought visit."
            )
        return visits.withColumn("discounted", F.coalesce("discounted", told))

    def _finish(self, visits: DataFrame) -> DataFrame:
        """The public columns, with the roles on the outcome."""
        mapping, sources = self.mapping, self.sources
        visits = public_columns(visits, mapping, self.options.time_zone)
        if sources.untyped:
            visits = with_types(self._held(visits), sources.untyped, sources.clues)
        self._audit["notes"] = notes(mapping, self.options, self._audit)
        self._audit["options"] = self.options.model_dump(mode="json")
        for note in self._audit["notes"]:
            log.warning("%s", note)
        features = [name for name in mapping.features() if name in visits.columns]
        roles = visit_roles([*features, *mapping.visits.features], self._audit)
        return visits.withMetadata("bought", roles.as_metadata())
