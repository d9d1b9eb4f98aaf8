"""The second stage: from the first stage's days to the period's visits and their funnel."""

import time
from dataclasses import dataclass, replace

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import NO_NUMBER, Rows, Sql, aliased, among, listed, literal
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.drop_reasons import drop_reason, kept_rows
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.window import funnels, joins, products, purchases, regular_prices
from hor_spark.clickstream.window.regular_prices import require_amounts_off
from hor_spark.clickstream.window.shared_ids import shared_ids
from hor_spark.clickstream.window.side_tables import SideTables
from hor_spark.clickstream.window.stitching import VISIT, stitch
from hor_spark.clickstream.window.timeline import as_of
from hor_spark.errors import InputError
from hor_spark.model.funnel import Funnel, KeyedTable, PoorJoin
from hor_spark.options import SessionOptions


@dataclass(frozen=True)
class SecondStage:
    database: Database
    days: Days
    side_tables: SideTables
    view_columns: list[str]  # the columns of a view that its visit keeps
    mapping: LogMapping
    options: SessionOptions
    period: Period

    def run(self) -> tuple[Rows, Funnel]:
        """Return the visits that no rule removes, and their funnel, which has no notes yet."""
        database, days, options, side_tables = (
            self.database,
            self.days,
            self.options,
            self.side_tables,
        )
        all_lines = self._lines()
        early = f"{times.local_day('viewed', options.time_zone)} < {self.period.first}"
        require_amounts_off(database, days.lines, self.mapping)
        if regular_prices.is_paid_before_discount(database, days.lines, self.mapping):
            raise InputError(
                "[orders] Lines with a discount show the same price paid as those without, so that "
                "column is from before the discount. Map it as original_price, and what was paid "
                "as final_price."
            )
        gaps = funnels.log_gaps(days, self.period)
        line_counts = funnels.count_lines(
            database, days, self._in_period(all_lines), early, self.period, gaps.days
        )
        lines = kept_rows(all_lines)
        matched_lines = f"(SELECT * FROM {self._in_period(lines)} WHERE NOT {early})"
        poor_joins = self._poor_joins(line_counts, lines, matched_lines)

        chains, stitched = stitch(database, days.pieces, bool(self.view_columns), options)
        line_count = line_counts.flow.rows_in
        by_view = database.small(purchases.by_view(matched_lines, options), line_count)
        bought = database.cached(purchases.purchases(days.pieces, chains, by_view, options))
        faults = self._faults(gaps)
        visits, partly_removed = self._with_drop_reasons(
            stitched, bought, line_count, lines, faults
        )
        visit_counts = funnels.count_visits(database, visits, partly_removed, options.order_hours)
        return self._with_features(kept_rows(visits), lines), Funnel(
            users=side_tables.users.counts if side_tables.users else None,
            items=side_tables.items.counts if side_tables.items else None,
            audited=self._audit_counts(visit_counts.audited),
            lines=line_counts.flow,
            paid_lines=line_counts.paid,
            discounted_lines=line_counts.discounted,
            visits=visit_counts.flow,
            sessions=visit_counts.sessions,
            bought=visit_counts.bought,
            bought_discounted=visit_counts.bought_discounted,
            views=funnels.count_views(days, visit_counts, self.period),
            unreadable_times=gaps.unreadable_times,
            period=self.period.dates(),
            days=sum(map(self.period.contains, days.views.digests())),
            thin_days=gaps.thin_days,
            missing_on_date=gaps.missing_on_date,
            poor_joins=poor_joins or None,
            matched_lines=line_counts.matched,
            notes=(),
            options=options.model_dump(mode="json"),
        )

    def _in_period(self, lines: Rows) -> Rows:
        """Return the period's own lines. Earlier ones only give prices."""
        return f"(SELECT * FROM {lines} WHERE _day >= {self.period.first})"

    def _lines(self) -> Rows:
        """Return the order lines with resent and refunded ones marked, and with their discounts."""
        lines, prices, rule = self.days.lines, self.days.prices, self.options.regular_price
        if self.mapping.orders.resent:
            lines = purchases.without_resent(lines)
        if self.mapping.orders.refund:
            lines = purchases.without_refunded(lines)
        if prices is not None and rule:
            lines, in_period = self.database.cached(lines), f"_day >= {self.period.first}"
            counted = self.database.cached(regular_prices.counted_prices(lines, in_period, prices))
            if not self.mapping.knows_discounts:
                regular_prices.require_comparable_prices(self.database, counted)
            views, orders = self.mapping.views, self.mapping.orders
            assert views
            has_variants = bool(views.variant or orders.variant or orders.store)
            regular = regular_prices.regular_prices(counted, rule, has_variants)
            lines = purchases.with_regular_price(lines, regular)
        return self.database.cached(purchases.with_discount(lines, self.options))

    def _poor_joins(
        self, counts: funnels.LineCounts, lines: Rows, matched_lines: Rows
    ) -> list[PoorJoin]:
        side_tables, pieces = self.side_tables, self.days.pieces
        tables = {
            "users": (side_tables.users and side_tables.users.rows, "user_id"),
            "items": (side_tables.items and side_tables.items.rows, "item_id"),
            "promotions": (side_tables.promotions, "item_id"),
        }
        mapped = {name: (rows, key) for name, (rows, key) in tables.items() if rows}
        return [
            *joins.poor_order_joins(self.database, counts.by_day, self._in_period(lines), pieces),
            *joins.poor_side_table_joins(self.database, mapped, matched_lines, pieces),
        ]

    def _faults(self, gaps: funnels.LogGaps) -> dict[str, Sql]:
        """Return the reasons to leave out visits whose purchases the logs cannot show.

        The published rules have none.
        """
        if self.options.preset:
            return {}
        reasons = {}
        views = self.days.views.drop_counts(self.period).total()
        if shared := shared_ids(self.database, self.days.pieces, views):
            reasons["shared_id"] = among("user_id", shared)
        if gaps.days:
            day = times.local_day("_time", self.options.time_zone)
            reasons["thin_day"] = f"{day} IN ({listed(map(str, gaps.days))})"
        return reasons

    def _with_drop_reasons(
        self, stitched: Rows, bought: Rows, line_count: int, lines: Rows, faults: dict[str, Sql]
    ) -> tuple[Rows, Rows | None]:
        """Return the visits with their purchases and drop reasons.

        The second result has the `_start` of each session that may lose only some of its visits, or
        is None if any session may. `line_count` is an upper bound on the rows of `bought`.
        """
        database, options, side_tables = self.database, self.options, self.side_tables
        time_column = "_first" if options.visit_time == "first" else "_last"
        tables = [f"(SELECT *, {time_column} AS _time FROM {stitched}) v"]
        reasons: dict[str, Sql] = {}
        partly_removed = [f"SELECT _start FROM {bought} WHERE _only_free"]
        if side_tables.users and self._drops_unlisted:
            tables.append(
                f"(SELECT *, 1 AS _listed FROM {side_tables.users.joinable}) u USING (user_id)"
            )
            reasons["unlisted_user"] = "_listed IS NULL"
        tables.append(f"{database.small(bought, line_count)} b USING ({VISIT})")
        wait = round(max(options.order_hours * times.HOUR, options.gap_minutes * times.MINUTE))
        if (end := self._end_of_logs(wait)) is not None:
            reasons["still_open"] = is_open = f"_last >= {end - wait}"
            partly_removed.append(
                f"SELECT _start FROM {stitched} WHERE {is_open} AND _start < {end - wait}"
            )
        reasons["only_free"] = "_only_free"
        if product_reasons := self._product_reasons():
            changes = database.cached(products.price_changes(self._in_period(lines)))
            tables.append(f"{database.small(changes, line_count, width=2)} c USING (item_id)")
        audited_discount = "CAST(NULL AS INT)"
        if side_tables.audited:
            tables.append(f"{side_tables.audited.joinable} a USING (user_id, item_id, _time)")
            audited_discount = "CASE WHEN _only_free IS NULL THEN CAST(_audited AS INT) END"
        visits = f"""(
            SELECT *, CAST(coalesce(NOT _only_free, false) AS INT) AS bought,
                {audited_discount} AS _audited_discount,
                {drop_reason(reasons | faults | product_reasons)} AS _fate
            FROM {" LEFT JOIN ".join(tables)})"""
        starts = f"(SELECT DISTINCT _start FROM ({' UNION ALL '.join(partly_removed)}))"
        is_any_session = product_reasons or "thin_day" in faults
        return visits, None if is_any_session else database.small(starts, line_count, width=1)

    @property
    def _drops_unlisted(self) -> bool:
        """Whether the funnel needs the users. If not, only their features are joined, later."""
        return bool(self.mapping.users and self.mapping.users.listed_only)

    def _product_reasons(self) -> dict[str, Sql]:
        """Return the reasons to leave a product out (rule 7), by the `_changes` of its price."""
        reasons = {"never_bought": "_changes IS NULL"} if self.options.drop_never_bought else {}
        if (per_day := self.options.max_price_changes) is not None:
            view_days = [day for day in self.days.views.digests() if self.period.contains(day)]
            reasons["price_changes"] = (
                f"_changes > {literal(per_day * (max(view_days) - min(view_days) + 1))}"
            )
        return reasons

    def _end_of_logs(self, wait: int) -> int | None:
        """Return when the logs end, or None if they are so old that no visit is still open.

        That is the end of the period if it has passed, and otherwise the last view.
        """
        now = time.time_ns() // 1_000
        period_end = self.period.midnight(self.period.last + 1) if self.period.has_end else None
        if period_end is not None and period_end <= now:
            return period_end
        latest = min(self.days.views.latest_until(now // times.DAY + 1) or 0, now)
        return latest if period_end or latest > now - wait else None

    def _audit_counts(self, matched: int) -> KeyedTable | None:
        """Return the audited views' counts, or raise an error if none matched a visit."""
        if not (audited := self.side_tables.audited):
            return None
        if not matched:
            raise InputError(
                f"None of the {audited.counts.keys:,} audited views has a discount "
                "filled in and the user, product and time of an unbought visit."
            )
        return replace(audited.counts, matched=matched)

    def _with_features(self, visits: Rows, lines: Rows) -> Rows:
        """Return the visits with their features and prices, and what is known of discounts."""
        database = self.database
        items, promotions = self.side_tables.items, self.side_tables.promotions
        added = {"_price": NO_NUMBER} | ({} if items else {"_catalogue_price": NO_NUMBER})
        added |= {name: f"_view.v{index}" for index, name in enumerate(self.view_columns)}
        joined = f"LEFT JOIN {items.joinable} i USING (item_id)" if items else ""
        if (users := self.side_tables.users) and not self._drops_unlisted:
            joined += f" LEFT JOIN {users.joinable} u USING (user_id)"
        visits = f"(SELECT *, {aliased(added)} FROM {visits} v {joined})"
        prices = products.price_timeline(lines, self.options.price_rule)
        visits = as_of(database, visits, prices, "_line_price")
        discounted = "coalesce(_paid_less, _audited_discount)"
        if promotions is not None:
            visits = as_of(database, visits, products.promotion_timeline(promotions), "_promoted")
            discounted = "coalesce(_promoted, false)"
        elif self.mapping.knows_discounts:
            discounted = "_shown_discount"
        return f"""(
            SELECT *, {products.price(self.options)} AS price,
                CAST({discounted} AS INT) AS discounted
            FROM {visits})"""
