"""From the stored days of receipts to the period's visits, weekly purchases and funnel."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from hor_spark.backends.sql_text import Rows, count_where, name
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.receipts import tables
from hor_spark.clickstream.receipts.days import ReceiptDays
from hor_spark.clickstream.receipts.lines import marked_lines, paid_lines, share_from_anonymous
from hor_spark.clickstream.receipts.weeks import Weeks, find_weeks
from hor_spark.clickstream.window import funnels, joins
from hor_spark.clickstream.window.regular_prices import require_amounts_off
from hor_spark.clickstream.window.side_tables import SideTables, UniqueTable
from hor_spark.errors import InputError
from hor_spark.io.tables.request import Use
from hor_spark.model.funnel import Flow, Funnel, PoorJoin, Receipts
from hor_spark.options import SessionOptions

_LINE_REASONS = ("duplicate", "cancelled", "returned", "incomplete", "free")


class ReceiptTables(NamedTuple):
    visits: Rows
    weekly: Rows
    funnel: Funnel  # without its notes


@dataclass(frozen=True)
class ReceiptStage:
    sources: Sources
    days: ReceiptDays
    side_tables: SideTables
    mapping: LogMapping
    options: SessionOptions
    period: Period

    def run(self) -> ReceiptTables:
        database, mapping, index = self.sources.database, self.mapping, self.days.index
        count = index.drop_counts(self.period).total()
        stored = database.cached(self.days.lines)
        require_amounts_off(database, stored, mapping)
        marked, is_before_discount = marked_lines(database, stored, count, mapping, self.options)
        line_flow, lines_by_day = self._count_lines(stored, marked)
        lines = database.cached(paid_lines(database, marked))
        weeks = find_weeks(database, lines, lines_by_day)
        bought = database.cached(tables.by_trip(lines, weeks))
        visits = database.cached(tables.visits(bought))
        side_tables = [
            (self._typed(table), key)
            for table, key in (
                (self.side_tables.users, "user_id"),
                (self.side_tables.items, "item_id"),
            )
            if table
        ]
        side_tables += [
            (database.cached(tables.usual_prices(bought, mapping.price_feature)), "item_id")
        ]
        joined = " ".join(
            f"LEFT JOIN {rows} s{number} USING ({key})"
            for number, (rows, key) in enumerate(side_tables)
        )
        weekly = database.cached(
            f"(SELECT * FROM {tables.weekly_purchases(bought, weeks)} w {joined})"
        )
        funnel = self._funnel(line_flow, bought, visits, weekly, weeks)
        assert funnel.receipts
        is_anyone_unknown = line_flow.removed["incomplete"] or line_flow.removed.get("shared_id")
        moved = (
            share_from_anonymous(database, marked, weeks.number("_day"))
            if is_anyone_unknown
            else 0.0
        )
        receipts = replace(
            funnel.receipts, is_before_discount=is_before_discount, share_from_anonymous=moved
        )
        funnel = replace(funnel, receipts=receipts)
        return ReceiptTables(f"(SELECT * FROM {visits} v {joined})", weekly, funnel)

    def _typed(self, table: UniqueTable) -> Rows:
        """Return a side table with its features typed once, for the visits and the weeks alike."""
        database = self.sources.database
        columns = database.schema(table.rows).names
        uses = {column: Use.VALUE for column in self.sources.untyped if column in columns}
        if not uses:
            return table.joinable
        typed = database.cached(database.typed(table.rows, uses, self.sources.clues))
        return database.small(typed, table.counts.keys, len(columns))

    def _count_lines(self, stored: Rows, marked: Rows) -> tuple[Flow, dict[int, int]]:
        """Count the period's lines by drop reason, and the kept ones by day."""
        undated = self.days.index.drop_counts(None)
        removed = Counter({reason: rows for reason, rows in undated.items() if reason})
        database, by_day = self.sources.database, {}
        removed["duplicate"] += database.fetch(f"(SELECT sum(copies) FROM {stored})")[0][0]
        for day, reason, scans in database.fetch(
            f"(SELECT _day, _fate, sum(copies) FROM {marked} GROUP BY _day, _fate)"
        ):
            removed["duplicate"] -= scans
            if reason:
                removed[reason] += scans
            else:
                by_day[day] = scans
        flow = funnels.flow_of(sum(by_day.values()), removed, _LINE_REASONS)
        if not by_day:
            raise InputError(f"Every order line is left out: {dict(+removed)}.")
        scanned = self.days.index.drop_counts(self.period).total()
        return funnels.balanced(flow, scanned, "order lines"), by_day

    def _funnel(
        self, lines: Flow, bought: Rows, visits: Rows, weekly: Rows, weeks: Weeks
    ) -> Funnel:
        database, index, side_tables = self.sources.database, self.days.index, self.side_tables
        category = self.mapping.category_feature
        lacks_category = f"{name(category)} IS NULL" if category else "false"
        ((paid, discounted, tiers, later),) = database.fetch(f"""(
            SELECT sum(_lines), sum(_discounted_lines), sum(_tiers), sum(if(week < 0, 0, _lines))
            FROM {bought})""")
        ((rows, trips, purchases, at_a_discount, in_visits),) = database.fetch(f"""(
            SELECT sum(_rows), count(*), sum(_bought), sum(_discounted), sum(_lines)
            FROM (
                SELECT count(*) AS _rows, sum(bought) AS _bought, sum(_lines) AS _lines,
                    {count_where("discounted = 1")} AS _discounted
                FROM {visits} GROUP BY user_id, channel, _time))""")
        if not purchases:
            raise InputError(
                f"No customer bought a product on two trips of the first {weeks.opening} weeks and "
                "again later, so the receipts show nobody's usual products. Check that user is a "
                "customer's lasting id, such as a loyalty card."
            )
        ((weekly_rows, uncategorized, sales),) = database.fetch(f"""(
            SELECT count(*), sum(if({lacks_category}, _trips, 0)) / sum(_trips),
                sum(if(_week < 0, 0e0, _paid))
            FROM {weekly})""")
        example = index.unreadable_example()
        return Funnel(
            users=side_tables.users.counts if side_tables.users else None,
            items=side_tables.items.counts if side_tables.items else None,
            lines=lines,
            paid_lines=paid,
            discounted_lines=discounted,
            visits=Flow(rows_in=rows, removed={}, rows_out=rows),
            sessions=trips,
            bought=purchases,
            bought_discounted=at_a_discount,
            receipts=Receipts(
                first_week=str(date_of(weeks.start)),
                weeks=weeks.count,
                opening_weeks=weeks.opening,
                share_in_visits=in_visits / later,
                volume_tiers=tiers,
                category=category,
                share_without_category=uncategorized,
                user_features=self._features("users"),
                item_features=(*self._features("items"), self.mapping.price_feature),
                weekly_rows=weekly_rows,
                sales=float(f"{sales:.8g}"),  # the engines add in different orders
            ),
            unreadable_times={"lines": example} if example else {},
            period=self.period.dates(),
            missing_on_date=(
                ["lines"] * (self.period.last not in index.digests())
                if self.period.has_end
                else None
            ),
            poor_joins=self._poor_joins(bought) or None,
            notes=(),
            options=self.options.model_dump(mode="json"),
        )

    def _features(self, table: str) -> tuple[str, ...]:
        """Return a side table's features that are the same on every trip."""
        mapped = getattr(self.mapping, table)
        return tuple(
            feature
            for feature, value in (mapped.features if mapped else {}).items()
            if feature in self.sources.features and value.type != "months-since"
        )

    def _poor_joins(self, bought: Rows) -> list[PoorJoin]:
        side_tables = {"users": "user_id", "items": "item_id"}
        mapped = {
            table: (unique.rows, key)
            for table, key in side_tables.items()
            if (unique := getattr(self.side_tables, table))
        }
        poor = joins.poor_side_table_joins(self.sources.database, mapped, bought, bought)
        return [replace(join, of_receipts=True) for join in poor]
