"""Rules 1 to 5, as far as they go within a day: pieces of visits, and each order line's view.

Sessions and visits come from one shuffle of the views, by user and day. A user with very many is
cut by the hour instead, so that no task sees all their rows. `stitching` joins what was cut.
"""

from hor_spark.backends.database import Database
from hor_spark.backends.text import SO_FAR, Rows, Sql, aliased, among, listed, literal, name, ranked
from hor_spark.clickstream import times
from hor_spark.clickstream.days.currencies import foreign_lines, foreign_views
from hor_spark.clickstream.fates import fate, survivors
from hor_spark.options import SessionOptions

NO_CHANNEL = "''"  # joins need a value; no real channel is empty
HOT_VIEWS, _MOST_HOT = 1_000_000, 1_000  # a hot user has that many views, and that part of all
_TASK_VIEWS, _SLICES_PER_TASK = 500_000, 3
_SEPARATOR = literal("\x1f")
_OF_A_LINE = (
    "_variant",
    "_item_name",
    "order_id",
    "original_price",
    "final_price",
    "quantity",
    "unit_cost",
    "free",
)


def mark_views(
    views: Rows, shown: list[str], options: SessionOptions, currency: str | None
) -> Rows:
    """Return the views with their days and fates (rule 1)."""
    kept = {"_price": "_price"} | {own: name(own) for own in shown}
    if "_price" in shown:  # a price at which a line would be free is no price
        kept["_price"] = f"CASE WHEN _price > {literal(options.free_price)} THEN _price END"
    lacks = {"no_user": "user_id", "no_time": "_time", "no_product": "item_id"}
    reasons = {reason: f"{own} IS NULL" for reason, own in lacks.items()}
    kept["_fate"] = fate(reasons | foreign_views(currency))
    return f"""(
        SELECT user_id, item_id, coalesce(channel, {NO_CHANNEL}) AS channel, _time,
            {times.local_day("_time", options.time_zone)} AS _day,
            {aliased(kept)}, _variant, _file, _currency, _time_text, _complaint
        FROM {views})"""


def mark_lines(lines: Rows, options: SessionOptions, currency: str | None) -> Rows:
    """Return the lines, each with any reason to drop it, and whether it is free (rule 3)."""
    reasons = {
        "cancelled": "cancelled",
        "refund": "refund",
        "returned": "quantity <= 0",
        "incomplete": "user_id IS NULL OR item_id IS NULL OR _time IS NULL",
        **foreign_lines(currency),
    }
    is_free = f"gift OR least(original_price, final_price) <= {literal(options.free_price)}"
    return f"""(
        SELECT *, coalesce({is_free}, false) AS free,
            {times.local_day("_time", options.time_zone)} AS _day, {fate(reasons)} AS _fate
        FROM {lines})"""


def distinct_lines(lines: Rows) -> Rows:
    """Return one row per distinct line of the source, with the number of its `copies`."""
    kept = listed(("user_id", "item_id", "_time", "_day", "_fate", *_OF_A_LINE))
    return f"(SELECT {kept}, count(*) AS copies FROM {lines} GROUP BY {kept}, _identity)"


def attribute(
    database: Database, lines: Rows, count: int, views: Rows, options: SessionOptions
) -> Rows:
    """Return each line with the `viewed` time and `channel` of its view, or nulls (rule 4)."""
    reach = round(options.order_hours * times.HOUR)
    span = times.period("_time", max(reach, 1))
    carried = ("_day", "_fate", *_OF_A_LINE, "copies")
    line = listed(("user_id", "item_id", "_time", *carried))
    ordered = database.small(f"(SELECT user_id, item_id FROM {lines})", count, width=2)
    # An order's view lies in its own span or the one before, so views appear in both.
    events = f"""(
        SELECT {line}, {span} AS span, NULL AS viewed, NULL AS channel FROM {survivors(lines)}
        UNION ALL
        SELECT user_id, item_id, _time, {listed(["NULL"] * len(carried))},
            $each({span}, {span} + 1), _time, channel
        FROM {views} v SEMI JOIN {ordered} o USING (user_id, item_id))"""
    # At one instant views come before lines, and of two views the later channel name wins.
    found = f"""(
        SELECT {line}, $last_known(viewed) OVER w AS viewed, $last_known(channel) OVER w AS channel
        FROM {events}
        WINDOW w AS (
            PARTITION BY user_id, item_id, span ORDER BY _time, channel NULLS LAST {SO_FAR}))"""
    return f"""(
        SELECT {line}, CASE WHEN _time - viewed <= {reach} THEN viewed END AS viewed,
            CASE WHEN _time - viewed <= {reach} THEN channel END AS channel
        FROM {found} WHERE copies IS NOT NULL
        UNION ALL
        SELECT {line}, NULL, NULL FROM {lines} WHERE _fate IS NOT NULL)"""


def hot_users(database: Database, views: Rows, daily_rows: list[int]) -> list[str]:
    """Return the users with very many views, as a sample shows them.

    Hot or not, a user gets the same visits, so one near the limit may go either way.
    """
    if max(daily_rows, default=0) <= HOT_VIEWS:  # no task gets more of a user than one day
        return []
    most = max(HOT_VIEWS, sum(daily_rows) // _MOST_HOT)
    rate = min(1.0, 100 / most)
    sampled = f"""(
        SELECT user_id FROM {views} WHERE $random() < {literal(rate)}
        GROUP BY user_id HAVING count(*) > {literal(most * rate)})"""
    return [user for (user,) in database.fetch(sampled)]


def pieces(
    database: Database, views: Rows, shown: list[str], options: SessionOptions, rows: list[int]
) -> Rows:
    """Return one row per product and piece of a session, which began at `_start` (rules 2, 5).

    `shown` are the views' own columns that a visit keeps, and `rows` count each day's views. One
    row of each piece `_opens` it. `_edge` marks all rows of a piece that may go on beyond its cut.
    """
    gap, zone = round(options.gap_minutes * times.MINUTE), options.time_zone
    hot = hot_users(database, views, rows)
    is_hot = among("user_id", hot) if hot else "false"
    # A task gets a few slices of days and not a little of each, and so writes few files.
    slices = 1 + max(rows, default=0) * _SLICES_PER_TASK // _TASK_VIEWS
    own_slice = (
        f"if({is_hot}, -{times.period('_time', times.HOUR)}, $pmod($hash(user_id), {slices}))"
    )
    kept = listed(("user_id", "item_id", "channel", "_time", "_day", *map(name, shown)))
    sliced = f"(SELECT {kept}, {own_slice} AS _slice FROM {views})"
    events = database.spread(sliced, ["_day", "_slice"], sum(rows) // _TASK_VIEWS)

    cut = "_day, _slice, user_id, channel"
    in_turn = f"PARTITION BY {cut} ORDER BY _time"
    opened = f"""(
        SELECT *, if(_time - lag(_time) OVER ({in_turn}) <= {gap}, NULL, _time) AS _opening
        FROM {events})"""
    started = f"""(
        SELECT *, max(_opening) OVER ({in_turn}) AS _start,
            max(_time) OVER ({in_turn} ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
                AS _latest
        FROM {opened})"""
    before, after = (times.local_day(own, zone) for own in (f"_start - {gap}", f"_latest + {gap}"))
    view = f"min({_dating_view(shown, options)}) AS _view," if shown else ""
    grouped = f"""(
        SELECT {cut}, _start, item_id, min(_time) AS _first, max(_time) AS _last, {view}
            count(*) AS _views, count(_opening) > 0 AS _opens, max(_latest) AS _latest
        FROM {started} GROUP BY {cut}, _start, item_id)"""
    return f"""(
        SELECT user_id, channel, _start, item_id, _day, _first, _last, {"_view," if shown else ""}
            _views, _opens, {is_hot} OR {before} <> {after} AS _edge
        FROM {grouped})"""


def _dating_view(shown: list[str], options: SessionOptions) -> Sql:
    """Return a view's values, which sort first for the view that dates the visit.

    Between views at one instant, one with a price comes first.
    """
    rank = {"at": "_time" if options.visit_time == "first" else "-_time"}
    rank |= {"unpriced": "_price IS NULL"} if "_price" in shown else {}
    return ranked(**rank, **{f"v{place}": name(own) for place, own in enumerate(shown)})


def shown_prices(views: Rows) -> Rows:
    """Return how often each variant of a product showed each price on each day."""
    return f"""(
        SELECT _day, item_id, _variant, _price, count(*) AS _count FROM {views}
        WHERE _price IS NOT NULL GROUP BY _day, item_id, _variant, _price)"""


def session_id(user: Sql, channel: Sql, start: Sql) -> Sql:
    return f"md5(concat_ws({_SEPARATOR}, {user}, {channel}, CAST({start} AS STRING)))"
