"""The second stage, from the first one's days to the period's visits and their funnel."""

import time
from dataclasses import dataclass, replace

from hor_spark.backends.database import Database
from hor_spark.backends.text import NO_NUMBER, Rows, Sql, aliased, literal
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.fates import fate, survivors
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.window import funnels, joins, period, purchases, regular_prices
from hor_spark.clickstream.window.references import References
from hor_spark.clickstream.window.stitching import VISIT, stitch
from hor_spark.clickstream.window.timeline import as_of
from hor_spark.errors import InputError
from hor_spark.model.funnel import Funnel, KeyedTable, PoorJoin
from hor_spark.options import SessionOptions


@dataclass(frozen=True)
class SecondStage:
    database: Database
    days: Days
    references: References
    shown: list[str]  # the columns of a view that its visit keeps
    mapping: LogMapping
    options: SessionOptions
    period: Period

    def run(self) -> tuple[Rows, Funnel]:
        """Return the visits that no rule removes, and their funnel, which has no notes yet."""
        database, days, options, known = self.database, self.days, self.options, self.references
        all_lines = self._lines()
        early = f"{times.local_day('viewed', options.time_zone)} < {self.period.first}"
        of_lines = funnels.of_lines(database, days, self._dated(all_lines), early, self.period)
        lines = survivors(all_lines)
        owned = f"(SELECT * FROM {self._dated(lines)} WHERE NOT {early})"
        poor_joins = self._poor_joins(of_lines, lines, owned)

        chains, formed = stitch(database, days.pieces, bool(self.shown), options)
        count = of_lines.flow.rows_in
        by_view = database.small(purchases.by_view(owned, options), count)
        bought = database.cached(purchases.purchases(days.pieces, chains, by_view, options))
        visits, partly_removed = self._with_fates(formed, bought, count, lines)
        of_visits = funnels.of_visits(database, visits, partly_removed, options.order_hours)
        gaps = funnels.log_gaps(days, self.period)
        return self._described(survivors(visits), lines), Funnel(
            users=known.users.counts if known.users else None,
            items=known.items.counts if known.items else None,
            audited=self._audit(of_visits.audited),
            lines=of_lines.flow,
            paid_lines=of_lines.paid,
            discounted_lines=of_lines.discounted,
            visits=of_visits.flow,
            sessions=of_visits.sessions,
            bought=of_visits.bought,
            bought_discounted=of_visits.bought_discounted,
            views=funnels.of_views(days, of_visits, self.period),
            unreadable_times=gaps.unreadable_times,
            period=self.period.dates(),
            thin_days=gaps.thin_days,
            missing_on_date=gaps.missing_on_date,
            poor_joins=poor_joins or None,
            notes=(),
            options=options.model_dump(mode="json"),
        )

    def _dated(self, lines: Rows) -> Rows:
        """Return the period's own lines. Earlier ones only give prices."""
        return f"(SELECT * FROM {lines} WHERE _day >= {self.period.first})"

    def _lines(self) -> Rows:
        """Return the lines, with their discounts."""
        lines, prices, rule = self.days.lines, self.days.prices, self.options.regular_price
        if self.mapping.orders.resent:
            lines = purchases.without_resent(lines)
        if self.mapping.orders.refund:
            lines = purchases.without_refunded(lines)
        if prices is not None and rule:
            lines, dated = self.database.cached(lines), f"_day >= {self.period.first}"
            counted = self.database.cached(regular_prices.counted_prices(lines, dated, prices))
            if not self.mapping.knows_discounts:
                regular_prices.require_comparable_prices(self.database, counted)
            has_variants = bool(self.mapping.views.variant or self.mapping.orders.variant)
            regular = regular_prices.regular_prices(counted, rule, has_variants)
            lines = purchases.with_regular_price(lines, regular)
        return self.database.cached(purchases.with_discount(lines, self.options))

    def _poor_joins(self, counts: funnels.LineCounts, lines: Rows, owned: Rows) -> list[PoorJoin]:
        known, pieces = self.references, self.days.pieces
        tables = {
            "users": (known.users and known.users.rows, "user_id"),
            "items": (known.items and known.items.rows, "item_id"),
            "promotions": (known.promotions, "item_id"),
        }
        mapped = {name: (rows, key) for name, (rows, key) in tables.items() if rows}
        return [
            *joins.of_orders(self.database, counts.by_day, self._dated(lines), pieces),
            *joins.of_side_tables(self.database, mapped, owned, pieces),
        ]

    def _with_fates(
        self, formed: Rows, bought: Rows, count: int, lines: Rows
    ) -> tuple[Rows, Rows | None]:
        """Return the visits with their purchases, their users and the first reason to drop each.

        With them come the `_start`s of all sessions that may lose only some of their visits, or
        None if any may. `count` is at least the number of the `bought` visits.
        """
        database, options, known = self.database, self.options, self.references
        dating = "_first" if options.visit_time == "first" else "_last"
        tables = [f"(SELECT *, {dating} AS _time FROM {formed}) v"]
        reasons: dict[str, Sql] = {}
        partly_removed = [f"SELECT _start FROM {bought} WHERE _only_free"]
        if known.users:
            tables.append(f"(SELECT *, 1 AS _listed FROM {known.users.joinable}) u USING (user_id)")
            if self.mapping.users and self.mapping.users.listed_only:
                reasons["unlisted_user"] = "_listed IS NULL"
        tables.append(f"{database.small(bought, count)} b USING ({VISIT})")
        wait = round(max(options.order_hours * times.HOUR, options.gap_minutes * times.MINUTE))
        if (end := self._end_of_logs(wait)) is not None:
            reasons["still_open"] = is_open = f"_last >= {end - wait}"
            partly_removed.append(
                f"SELECT _start FROM {formed} WHERE {is_open} AND _start < {end - wait}"
            )
        reasons["only_free"] = "_only_free"
        if of_products := self._product_reasons():
            changes = database.cached(period.price_changes(self._dated(lines)))
            tables.append(f"{database.small(changes, count, width=2)} c USING (item_id)")
        told = "CAST(NULL AS INT)"
        if known.audited:
            tables.append(f"{known.audited.joinable} a USING (user_id, item_id, _time)")
            told = "CASE WHEN _only_free IS NULL THEN CAST(_audited AS INT) END"
        visits = f"""(
            SELECT *, CAST(coalesce(NOT _only_free, false) AS INT) AS bought, {told} AS _told,
                {fate(reasons | of_products)} AS _fate
            FROM {" LEFT JOIN ".join(tables)})"""
        starts = f"(SELECT DISTINCT _start FROM ({' UNION ALL '.join(partly_removed)}))"
        return visits, None if of_products else database.small(starts, count, width=1)

    def _product_reasons(self) -> dict[str, Sql]:
        """Return the reasons to leave a product out (rule 7), by the `_changes` of its price."""
        reasons = {"never_bought": "_changes IS NULL"} if self.options.drop_never_bought else {}
        if (a_day := self.options.max_price_changes) is not None:
            seen = [day for day in self.days.views.digests() if self.period.holds(day)]
            reasons["price_changes"] = f"_changes > {literal(a_day * (max(seen) - min(seen) + 1))}"
        return reasons

    def _end_of_logs(self, wait: int) -> int | None:
        """Return the end of `date`; or, if the logs reach up to now, their last event."""
        now = time.time_ns() // 1_000
        stated = self.period.midnight(self.period.last + 1) if self.period.has_end else None
        if stated is not None and stated <= now:
            return stated
        latest = min(self.days.views.latest_until(now // times.DAY + 1) or 0, now)
        return latest if stated or latest > now - wait else None

    def _audit(self, matched: int) -> KeyedTable | None:
        if not (audited := self.references.audited):
            return None
        if not matched:
            raise InputError(
                f"None of the {audited.counts.keys:,} audited views has a discount "
                "filled in and the user, product and time of an unbought visit."
            )
        return replace(audited.counts, matched=matched)

    def _described(self, visits: Rows, lines: Rows) -> Rows:
        """Return the visits with products' features, prices, and what is known of discounts."""
        database, items, promotions = (
            self.database,
            self.references.items,
            self.references.promotions,
        )
        added = {"_price": NO_NUMBER} | ({} if items else {"_catalogue_price": NO_NUMBER})
        added |= {name: f"_view.v{place}" for place, name in enumerate(self.shown)}
        joined = f"LEFT JOIN {items.joinable} i USING (item_id)" if items else ""
        visits = f"(SELECT *, {aliased(added)} FROM {visits} v {joined})"
        prices = period.price_timeline(lines, self.options.price_rule)
        visits = as_of(database, visits, prices, "_line_price")
        discounted = "coalesce(_paid_less, _told)"
        if promotions is not None:
            visits = as_of(database, visits, period.promotion_timeline(promotions), "_promoted")
            discounted = "coalesce(_promoted, false)"
        elif self.mapping.views.discounted:
            discounted = "_shown_discount"
        return f"""(
            SELECT *, {period.price(self.options)} AS price, CAST({discounted} AS INT) AS discounted
            FROM {visits})"""
