"""Joining the pieces of sessions that the first stage cut, at midnight or by the hour.

Only the few pieces at an `_edge` are shuffled for this.
"""

from typing import NamedTuple

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream import times
from hor_spark.options import SessionOptions

SESSION = "user_id, channel, _start"  # the columns that identify a session
VISIT = f"{SESSION}, item_id"  # and a visit


class Stitched(NamedTuple):
    chains: Rows  # the pieces that continue a session, with the start of the `_whole` one
    visits: Rows


def stitch(database: Database, pieces: Rows, has_view: bool, options: SessionOptions) -> Stitched:
    """Join the pieces into visits. `has_view` says whether they have the column `_view`."""
    edges = database.cached(f"(SELECT * FROM {pieces} WHERE _edge)")
    chains = database.cached(_chains(edges, round(options.gap_minutes * times.MINUTE)))
    ((count,),) = database.fetch(f"(SELECT count(*) FROM {chains})")
    chains = database.small(chains, count)
    joined = database.cached(f"""(
        SELECT user_id, channel, coalesce(_whole, _start) AS _start, item_id,
            min(_first) AS _first, max(_last) AS _last, {"min(_view) AS _view," if has_view else ""}
            CAST(sum(_views) AS BIGINT) AS _views, bool_or(_opens AND _whole IS NULL) AS _opens
        FROM {edges} e LEFT JOIN {chains} c USING ({SESSION})
        GROUP BY user_id, channel, coalesce(_whole, _start), item_id)""")
    visits = f"""(
        SELECT {VISIT}, _first, _last, {"_view," if has_view else ""} _views, _opens
        FROM {pieces} WHERE NOT _edge
        UNION ALL
        SELECT * FROM {joined})"""
    return Stitched(chains, visits)


def _chains(edges: Rows, gap: int) -> Rows:
    """Return each piece that continues an earlier one, with its `_whole` session's start."""
    in_order = "OVER (PARTITION BY user_id, channel ORDER BY _start)"
    ends = f"(SELECT {SESSION}, max(_last) AS _last FROM {edges} GROUP BY {SESSION})"
    opened = f"""(
        SELECT {SESSION}, if(_start - lag(_last) {in_order} <= {gap}, NULL, _start) AS _opening
        FROM {ends})"""
    return f"""(
        SELECT * FROM (SELECT {SESSION}, max(_opening) {in_order} AS _whole FROM {opened})
        WHERE _whole < _start)"""
