"""Rules 1 to 5 within one day: group views into visits, and match order lines to views.

The views are shuffled once, by user and day. A user with very many views is cut by the hour
instead, so that no task gets all their rows. The part of a session between two cuts is a "piece",
and `window/stitching.py` joins the pieces again.
"""

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import (
    SO_FAR,
    Rows,
    Sql,
    aliased,
    among,
    listed,
    literal,
    name,
    ranked,
)
from hor_spark.clickstream import times
from hor_spark.clickstream.days.currencies import foreign_lines, foreign_views
from hor_spark.clickstream.drop_reasons import drop_reason, kept_rows
from hor_spark.options import SessionOptions

NO_CHANNEL = "''"  # stands for a missing channel, as joins need a value; no real one is empty
HOT_VIEWS = 1_000_000  # a user with more views is "hot": too large for one task
_MAX_HOT_USERS = 1_000  # a hot user also has 1/1,000 of all views, which keeps their list short
_SAMPLED_VIEWS = 100  # expected in the sample from a user at the limit: enough to count them
_TASK_VIEWS = 500_000  # the views that one task should get
_SLICES_PER_TASK = 3  # a few, so that tasks are even and yet write few files
_SEPARATOR = literal("\x1f")  # between the parts of a session's id; a control character
# What a stored order line keeps, besides its user, product, time, day and drop reason.
_LINE_COLUMNS = (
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
    views: Rows, view_columns: list[str], options: SessionOptions, currency: str | None
) -> Rows:
    """Return the views with their days and drop reasons (rule 1)."""
    columns = {"_price": "_price"} | {column: name(column) for column in view_columns}
    if "_price" in view_columns:  # a price at which a line would be free is no price
        columns["_price"] = f"CASE WHEN _price > {literal(options.free_price)} THEN _price END"
    required = {"no_user": "user_id", "no_time": "_time", "no_product": "item_id"}
    reasons = {reason: f"{column} IS NULL" for reason, column in required.items()}
    columns["_fate"] = drop_reason(reasons | foreign_views(currency))
    return f"""(
        SELECT user_id, item_id, coalesce(channel, {NO_CHANNEL}) AS channel, _time,
            {times.local_day("_time", options.time_zone)} AS _day,
            {aliased(columns)}, _variant, _file, _currency, _time_text, _complaint
        FROM {views})"""


def mark_lines(lines: Rows, options: SessionOptions, currency: str | None) -> Rows:
    """Return the order lines with their days, drop reasons and whether they are free (rule 3)."""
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
            {times.local_day("_time", options.time_zone)} AS _day, {drop_reason(reasons)} AS _fate
        FROM {lines})"""


def distinct_lines(lines: Rows, *further_columns: str) -> Rows:
    """Return one row per distinct line of the source, with the number of its `copies`."""
    columns = listed(
        ("user_id", "item_id", "_time", "_day", "_fate", *_LINE_COLUMNS, *further_columns)
    )
    return f"(SELECT {columns}, count(*) AS copies FROM {lines} GROUP BY {columns}, _identity)"


def match_lines_to_views(
    database: Database, lines: Rows, line_count: int, views: Rows, options: SessionOptions
) -> Rows:
    """Return each line with the `viewed` time and `channel` of its view, or nulls (rule 4)."""
    reach = round(options.order_hours * times.HOUR)
    span = times.period("_time", max(reach, 1))
    carried = ("_day", "_fate", *_LINE_COLUMNS, "copies")
    line = listed(("user_id", "item_id", "_time", *carried))
    ordered_pairs = database.small(f"(SELECT user_id, item_id FROM {lines})", line_count, width=2)
    # Time is cut into spans of length `reach`. A line's view is in the line's span or in the one
    # before, so each view is copied into the next span too.
    events = f"""(
        SELECT {line}, {span} AS span, NULL AS viewed, NULL AS channel FROM {kept_rows(lines)}
        UNION ALL
        SELECT user_id, item_id, _time, {listed(["NULL"] * len(carried))},
            $each({span}, {span} + 1), _time, channel
        FROM {views} v SEMI JOIN {ordered_pairs} o USING (user_id, item_id))"""
    # At one instant views come before lines, and of two views the later channel name wins.
    with_last_view = f"""(
        SELECT {line}, $last_known(viewed) OVER w AS viewed, $last_known(channel) OVER w AS channel
        FROM {events}
        WINDOW w AS (
            PARTITION BY user_id, item_id, span ORDER BY _time, channel NULLS LAST {SO_FAR}))"""
    return f"""(
        SELECT {line}, CASE WHEN _time - viewed <= {reach} THEN viewed END AS viewed,
            CASE WHEN _time - viewed <= {reach} THEN channel END AS channel
        FROM {with_last_view} WHERE copies IS NOT NULL
        UNION ALL
        SELECT {line}, NULL, NULL FROM {lines} WHERE _fate IS NOT NULL)"""


def hot_users(database: Database, views: Rows, daily_rows: list[int]) -> list[str]:
    """Return the users with very many views, estimated from a sample.

    The estimate need not be exact: a user gets the same visits whether hot or not.
    """
    if max(daily_rows, default=0) <= HOT_VIEWS:  # no task gets more of a user than one day
        return []
    limit = max(HOT_VIEWS, sum(daily_rows) // _MAX_HOT_USERS)
    rate = min(1.0, _SAMPLED_VIEWS / limit)
    sampled = f"""(
        SELECT user_id FROM {views} WHERE $random() < {literal(rate)}
        GROUP BY user_id HAVING count(*) > {literal(limit * rate)})"""
    return [user for (user,) in database.fetch(sampled)]


def pieces(
    database: Database,
    views: Rows,
    view_columns: list[str],
    options: SessionOptions,
    daily_rows: list[int],
) -> Rows:
    """Return one row per product and piece of a session (rules 2 and 5).

    `view_columns` are the columns of a view that its visit keeps, and `daily_rows` counts each
    day's views. In the result, `_start` is when the piece began, `_opens` is true on one row of
    each piece, and `_edge` is true on all rows of a piece that may continue across a cut.
    """
    gap, zone = round(options.gap_minutes * times.MINUTE), options.time_zone
    hot = hot_users(database, views, daily_rows)
    is_hot = among("user_id", hot) if hot else "false"
    # Each task gets a few large slices of a day, not a little of every day, so it writes few files.
    slices = 1 + max(daily_rows, default=0) * _SLICES_PER_TASK // _TASK_VIEWS
    view_slice = (
        f"if({is_hot}, -{times.period('_time', times.HOUR)}, $pmod($hash(user_id), {slices}))"
    )
    columns = listed(("user_id", "item_id", "channel", "_time", "_day", *map(name, view_columns)))
    sliced = f"(SELECT {columns}, {view_slice} AS _slice FROM {views})"
    events = database.spread(sliced, ["_day", "_slice"], sum(daily_rows) // _TASK_VIEWS)

    cut = "_day, _slice, user_id, channel"
    in_order = f"PARTITION BY $partition({cut}) ORDER BY _time"
    opened = f"""(
        SELECT *, if(_time - lag(_time) OVER ({in_order}) <= {gap}, NULL, _time) AS _opening
        FROM {events})"""
    started = f"""(
        SELECT *, max(_opening) OVER ({in_order}) AS _start,
            max(_time) OVER ({in_order} ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
                AS _latest
        FROM {opened})"""
    before, after = (
        times.local_day(time, zone) for time in (f"_start - {gap}", f"_latest + {gap}")
    )
    view = f"min({_view_values(view_columns, options)}) AS _view," if view_columns else ""
    grouped = f"""(
        SELECT {cut}, _start, item_id, min(_time) AS _first, max(_time) AS _last, {view}
            count(*) AS _views, count(_opening) > 0 AS _opens, max(_latest) AS _latest
        FROM {started} GROUP BY {cut}, _start, item_id)"""
    return f"""(
        SELECT user_id, channel, _start, item_id, _day, _first, _last,
            {"_view," if view_columns else ""} _views, _opens,
            {is_hot} OR {before} <> {after} AS _edge
        FROM {grouped})"""


def _view_values(view_columns: list[str], options: SessionOptions) -> Sql:
    """Return a struct of a view's values, whose minimum is that of the view that dates the visit.

    Among views at one instant, one with a price comes first.
    """
    rank = {"at": "_time" if options.visit_time == "first" else "-_time"}
    rank |= {"unpriced": "_price IS NULL"} if "_price" in view_columns else {}
    return ranked(
        **rank, **{f"v{index}": name(column) for index, column in enumerate(view_columns)}
    )


def shown_prices(views: Rows) -> Rows:
    """Return how often each variant of a product showed each price on each day."""
    return f"""(
        SELECT _day, item_id, _variant, _price, count(*) AS _count FROM {views}
        WHERE _price IS NOT NULL GROUP BY _day, item_id, _variant, _price)"""


def session_id(user: Sql, channel: Sql, start: Sql) -> Sql:
    return f"md5(concat_ws({_SEPARATOR}, {user}, {channel}, CAST({start} AS STRING)))"
