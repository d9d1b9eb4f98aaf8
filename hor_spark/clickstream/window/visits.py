"""The second stage, from the first one's days to the period's visits and their funnel."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.fates import fate, survivors
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.window import funnels, joins, period, purchases
from hor_spark.clickstream.window.funnels import LineCounts
from hor_spark.clickstream.window.holding import Holder, broadcast_if_small
from hor_spark.clickstream.window.references import References, with_audited
from hor_spark.clickstream.window.stitching import VISIT, find_crossings, stitched
from hor_spark.model.funnel import Funnel, PoorJoin
from hor_spark.options import SessionOptions


@dataclass(frozen=True)
class SecondStage:
    days: Days
    references: References
    shown: list[str]  # the columns of a view that its visit keeps
    mapping: LogMapping
    options: SessionOptions
    period: Period
    hold: Holder

    def run(self) -> tuple[DataFrame, Funnel]:
        """Return the visits that no rule removes, and their funnel, which has no notes yet."""
        references = self.references
        lines, of_lines, poor_joins = self._lines()
        poor_joins += self._poor_side_tables()
        visits, formed = self._with_purchases(lines, of_lines.flow.rows_in)
        visits = self._with_fates(visits, lines)
        of_visits = funnels.of_visits(visits, formed, self.options.order_hours)
        visits = self._described(survivors(visits), lines)
        audited = None
        if references.audited:
            visits, audited = with_audited(visits, references.audited, self.hold)
        gaps = funnels.log_gaps(self.days, self.period)
        return visits, Funnel(
            users=references.users.counts if references.users else None,
            items=references.items.counts if references.items else None,
            audited=audited,
            lines=of_lines.flow,
            paid_lines=of_lines.paid,
            discounted_lines=of_lines.discounted,
            visits=of_visits.flow,
            sessions=of_visits.sessions,
            bought=of_visits.bought,
            bought_discounted=of_visits.bought_discounted,
            views=funnels.of_views(self.days, formed, self.period),
            unreadable_times=gaps.unreadable_times,
            period=self.period.dates(),
            thin_days=gaps.thin_days,
            missing_on_date=gaps.missing_on_date,
            poor_joins=poor_joins or None,
            notes=(),
            options=self.options.model_dump(mode="json"),
        )

    def _lines(self) -> tuple[DataFrame, LineCounts, list[PoorJoin]]:
        """Return the lines that count, with their discounts, and what became of all lines.

        They have `viewed` only where a visit of the period owns them.
        """
        days, options, dated = self.days, self.options, F.col("_day") >= self.period.first
        lines = survivors(days.lines)
        if days.prices is not None and options.regular_price:
            lines = purchases.with_regular_price(lines, dated, days.prices, options.regular_price)
        lines = self.hold.cached(purchases.with_discount(lines, options))
        early = times.local_day(F.col("viewed"), options.time_zone) < self.period.first
        counts = funnels.of_lines(days, lines, dated, early)
        poor = list(joins.of_orders(lines.where(dated), days.pieces))
        return lines.withColumn("viewed", F.when(dated & ~early, F.col("viewed"))), counts, poor

    def _poor_side_tables(self) -> Iterator[PoorJoin]:
        references, pieces = self.references, self.days.pieces
        if references.users:
            yield from joins.of_side_table("users", references.users.rows.select("user_id"), pieces)
        if references.items:
            yield from joins.of_side_table("items", references.items.rows.select("item_id"), pieces)
        if references.promotions is not None:
            promoted = references.promotions.select("item_id").dropna()
            yield from joins.of_side_table("promotions", promoted, pieces)

    def _with_purchases(self, lines: DataFrame, line_count: int) -> tuple[DataFrame, int]:
        """Return the visits with their purchases and users' features, and how many were formed.

        That number includes the visits of unlisted users, which the table leaves out.
        """
        days, options, users = self.days, self.options, self.references.users
        crossings = find_crossings(days.pieces, options, self.hold.small)
        formed = days.pieces.count() - crossings.merged
        pieces, visits = stitched(days.pieces, crossings, lambda rows: rows)
        if users and self.mapping.users and self.mapping.users.listed_only:
            # Often most rows go here, so the passes below read only what is left.
            def listed(rows: DataFrame) -> DataFrame:
                return rows.join(users.rows, "user_id", "left_semi")

            pieces, visits = stitched(self.hold.large(listed(days.pieces)), crossings, listed)
        if users:
            visits = visits.join(users.rows, "user_id", "left")
        owned = broadcast_if_small(purchases.by_view(lines, options), line_count)
        bought, _ = self.hold.small(purchases.purchases(pieces, owned, options))
        visits = visits.join(bought, VISIT, "left").withColumns(
            {
                "bought": F.coalesce(~F.col("_only_free"), F.lit(False)).cast("int"),
                "_time": F.col("_first" if options.visit_time == "first" else "_last"),
            }
        )
        return visits, formed

    def _with_fates(self, visits: DataFrame, lines: DataFrame) -> DataFrame:
        """Return the visits, each with the first reason to leave it out."""
        options = self.options
        wait = round(max(options.order_hours * times.HOUR, options.gap_minutes * times.MINUTE))
        reasons = {"only_free": F.col("_only_free")}
        if (end := self._end_of_logs(wait)) is not None:
            reasons = {"still_open": F.col("_last") + wait >= end} | reasons
        if options.drop_never_bought or options.max_price_changes is not None:
            changes = period.price_changes(lines.where(F.col("_day") >= self.period.first))
            visits = visits.join(self.hold.small(changes)[0], "item_id", "left")
            if options.drop_never_bought:
                reasons["never_bought"] = F.col("_changes").isNull()
            if options.max_price_changes is not None:
                seen = [day for day in self.days.views.digests() if self.period.holds(day)]
                most = options.max_price_changes * (max(seen) - min(seen) + 1)
                reasons["price_changes"] = F.col("_changes") > most
        return visits.select("*", fate(reasons))

    def _end_of_logs(self, wait: int) -> int | None:
        """Return the end of `date`; or, if the logs reach up to now, their last event."""
        now = time.time_ns() // 1_000
        stated = self.period.midnight(self.period.last + 1) if self.period.has_end else None
        if stated is not None and stated <= now:
            return stated
        latest = min(self.days.views.latest_until(now // times.DAY + 1) or 0, now)
        return latest if stated or latest > now - wait else None

    def _described(self, visits: DataFrame, lines: DataFrame) -> DataFrame:
        """Return the visits with products' features, prices, and any discount known at the view."""
        items, promotions = self.references.items, self.references.promotions
        shown = {name: F.col(f"_view.v{place}") for place, name in enumerate(self.shown)}
        visits = visits.select("*", *(value.alias(name) for name, value in shown.items()))
        visits = visits.drop("_view", "_first", "_last", "_views", "_only_free", "_changes")
        if items is None:
            visits = visits.withColumn("_catalogue_price", F.lit(None).cast("double"))
        else:
            visits = visits.join(items.rows, "item_id", "left")
        if "_price" not in self.shown:
            visits = visits.withColumn("_price", F.lit(None).cast("double"))
        visits = period.with_price(visits, lines, self.options)
        if promotions is not None:
            return period.with_promotions(visits, promotions)
        if self.mapping.views.discounted:
            return visits.withColumn("discounted", F.col("_shown_discount").cast("int"))
        return visits
