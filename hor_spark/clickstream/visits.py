"""The two stages, from a mapping's tables to the visit table and its audit."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream import daily, period, times
from hor_spark.clickstream.audit import fate, funnel, survivors, tally
from hor_spark.clickstream.mapping import AFTER_PURCHASE, VISIT_COLUMNS, Mapping
from hor_spark.clickstream.notes import notes
from hor_spark.clickstream.reader import month_number
from hor_spark.clickstream.sources import Sources
from hor_spark.clickstream.stores import Store
from hor_spark.errors import InputError
from hor_spark.frames import named
from hor_spark.io.roles import Roles
from hor_spark.io.spark_reader import with_types
from hor_spark.options import SessionOptions
from hor_spark.progress import log, step

_BROADCAST_KEYS, _BROADCAST_VALUES = 1_000_000, 8_000_000
_VIEW_FATES = ("no_user", "no_time", "no_product", "repeat_view")
_LINE_FATES = ("duplicate", "cancelled", "incomplete", "no_view", "free")
_VISIT_FATES = ("only_free", "never_bought", "price_changes", "unlisted_user")


def visit_roles(features: list[str], audit: dict[str, Any]) -> Roles:
    return Roles(
        treatment="discounted",
        outcome="bought",
        features=features,
        id=["session_id", "item_id"],
        cluster=["user_id", "item_id"],
        after_purchase=list(AFTER_PURCHASE),
        notes=audit.get("notes", []),
        audit=audit,
        unbought="audit" if "audited" in audit else None,
    )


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
    mapping: Mapping
    options: SessionOptions
    store: Store

    def run(self) -> DataFrame:
        """The visits, which record their columns' roles and the audit."""
        self._audit: dict[str, Any] = {"unreadable_times": {}}
        with ExitStack() as self._cleanup:
            users, items, audited, promotions = self._reference_tables()
            visits, lines = self._first_stage()
            with step("Adding prices and features"):
                visits = self._second_stage(visits, lines, users, items, promotions)
                if audited is not None:
                    visits = self._with_audited(visits, audited)
                return self.store.keep_visits(self._finish(visits), self._audit)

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

    def _first_stage(self) -> tuple[DataFrame, DataFrame]:
        options, date = self.options, times.local_date(F.col("_time"), self.options.time_zone)
        held = self._cleanup.enter_context(ExitStack())
        with step("Reading orders and views"):
            lines = self._held(daily.mark_lines(self.sources.lines, options))
            read_lines = tally(lines, duplicates=F.sum(F.col("copies") - 1))
            views = held.enter_context(
                self.store.hold(daily.mark_views(self.sources.views, options))
            )
            read_views = tally(views)
            if not read_views["kept"]:
                raise InputError(
                    "No view has a user, a product and a time "
                    f"({sum(read_views['removed'].values()):,} rows were read as views)."
                )
            views, lines = survivors(views), survivors(lines).drop("copies", "gift", "cancelled")
        with step("Matching order lines to views"):
            if not self.mapping.orders.original_price and options.regular_price:
                lines = daily.with_regular_price(lines, views, options.regular_price)
            lines = daily.attribute(daily.with_discount(lines, options), views, options)
            lines = self.store.keep_daily(lines, "lines", date)
            self._audit_lines(lines, read_lines)
        with step("Collapsing sessions into visits"):
            visits = daily.collapse(views, lines, self.sources.shown, options, read_views["kept"])
            visits = self.store.keep_daily(visits, "visits", date)
            days = F.datediff(F.max(date), F.min(date)) + 1
            formed, viewed, self._days = visits.agg(F.count("*"), F.sum("_views"), days).collect()[
                0
            ]
        held.close()
        removed = read_views["removed"] | {"repeat_view": viewed - formed}
        self._audit["views"] = funnel(formed, removed, _VIEW_FATES)
        for name, read in (("views", read_views), ("lines", read_lines)):
            if read["unreadable_time"]:
                self._audit["unreadable_times"][name] = read["unreadable_time"]
        return visits, lines

    def _audit_lines(self, lines: DataFrame, read: dict[str, Any]) -> None:
        paid = ~F.col("free")
        matched = tally(
            lines.select("*", fate({"no_view": F.col("viewed").isNull(), "free": F.col("free")})),
            paid=F.count_if(paid),
            discounted=F.count_if(paid & F.col("discounted")),
        )
        removed = read["removed"] | matched["removed"] | {"duplicate": read["duplicates"]}
        self._audit["lines"] = funnel(matched["kept"], removed, _LINE_FATES)
        self._audit["paid_lines"] = matched["paid"]
        self._audit["discounted_lines"] = matched["discounted"]

    def _second_stage(
        self,
        visits: DataFrame,
        lines: DataFrame,
        users: DataFrame | None,
        items: DataFrame | None,
        promotions: DataFrame | None,
    ) -> DataFrame:
        options = self.options
        reasons = {"only_free": F.col("_only_free")}
        if options.drop_never_bought or options.max_price_changes is not None:
            visits = visits.join(period.price_changes(lines), "item_id", "left")
            if options.drop_never_bought:
                reasons["never_bought"] = F.col("_changes").isNull()
            if options.max_price_changes is not None:
                most = options.max_price_changes * self._days
                reasons["price_changes"] = F.col("_changes") > most
        if users is not None:
            visits = visits.join(users.withColumn("_listed", F.lit(True)), "user_id", "left")
            if self.mapping.users and self.mapping.users.listed_only:
                reasons["unlisted_user"] = F.col("_listed").isNull()
        visits = visits.select("*", fate(reasons))
        self._audit_visits(visits)

        visits = survivors(visits)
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

    def _audit_visits(self, visits: DataFrame) -> None:
        kept = F.col("_fate").isNull()
        counted = tally(
            visits.select("_fate", "bought", "discounted"),
            bought=F.count_if(kept & (F.col("bought") == 1)),
            discounted=F.count_if(kept & (F.col("discounted") == 1)),
        )
        self._audit["visits"] = funnel(counted["kept"], counted["removed"], _VISIT_FATES)
        sessions = visits.where(kept).select("user_id", "channel", "_start").distinct().count()
        self._audit |= {"sessions": sessions, "bought": counted["bought"]}
        # At the checkout, even where `discounted` comes from the views or a calendar.
        self._audit["bought_discounted"] = counted["discounted"]

    def _finish(self, visits: DataFrame) -> DataFrame:
        """The public columns in their order, with the roles on the outcome."""
        mapping, zone = self.mapping, self.options.time_zone
        features = [name for name in mapping.features() if name in visits.columns]
        date = times.local_date(F.col("_time"), zone)
        made: dict[str, Column] = {
            "channel": F.nullif("channel", F.lit(daily.NO_CHANNEL)),
            "session_id": daily.session_id(F.col("user_id"), F.col("channel"), F.col("_start")),
            "viewed_at": F.timestamp_micros("_time"),
            "day_of_week": F.weekday(date) + 1,
            "hour": times.local_hour(F.col("_time"), zone),
        }
        for table in filter(None, (mapping.users, mapping.items, mapping.views)):
            for name, value in table.features.items():
                if value.type == "months-since":
                    # A later month was not known at the view, and would give away a purchase.
                    months = month_number(date) - named(name)
                    made[name] = F.when(months < 0, 0).otherwise(months)

        self._audit["notes"] = notes(mapping, self.options, self._audit)
        self._audit["options"] = self.options.model_dump(mode="json")
        for note in self._audit["notes"]:
            log.warning("%s", note)
        roles = visit_roles([*features, *mapping.visits.features], self._audit)
        fixed = [c for c in VISIT_COLUMNS if c != "unit_cost" or mapping.orders.unit_cost]
        visits = visits.select([made.get(c, named(c)).alias(c) for c in (*fixed, *features)])
        if self.sources.untyped:
            visits = with_types(self._held(visits), self.sources.untyped)
        return visits.withMetadata("bought", roles.as_metadata())
