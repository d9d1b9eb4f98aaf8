"""Looking up a product's price or promotion at a visit's time, without shuffling the visits.

Such a value changes in steps. Joining each visit to all steps of its product would be quadratic for
a popular product, so the steps form a search tree, with one join per level.
"""

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream.times import NEVER

BRANCHES = 16  # per node: more mean fewer joins, but more rows to compare in each


def as_of(database: Database, visits: Rows, timeline: Rows, name: str) -> Rows:
    """Return the visits, with the `_value` that their product has at their `_time` as `name`.

    `timeline` has `item_id`, and a `_value` that holds `_from` some time on. It has one row per
    product and time, and no nulls.
    """
    in_order = "OVER (PARTITION BY item_id ORDER BY _from)"
    steps = database.cached(f"""(
        SELECT item_id, _value, _from, lead(_from, 1, {NEVER}) {in_order} AS _to,
            row_number() {in_order} - 1 AS _place
        FROM (SELECT *, lag(_value) {in_order} AS _before FROM {timeline})
        WHERE _value IS DISTINCT FROM _before)""")
    ((count, last),) = database.fetch(f"(SELECT count(*), coalesce(max(_place), 0) FROM {steps})")
    sizes = [1]  # the steps below one node, at each level from the top
    while sizes[0] * BRANCHES <= last:
        sizes.insert(0, sizes[0] * BRANCHES)

    joins, parent = [], "0"
    for size in sizes:
        level = f"""(
            SELECT item_id, $div(_place, {size}) AS _place, min(_from) AS _from, max(_to) AS _to
            FROM {steps} GROUP BY item_id, $div(_place, {size}))"""
        node = f"n{size}"
        joins.append(f"""
            LEFT JOIN {database.small(level if size > 1 else steps, count, width=5)} {node}
            ON v.item_id = {node}.item_id AND $div({node}._place, {BRANCHES}) = {parent}
                AND v._time >= {node}._from AND v._time < {node}._to""")
        parent = f"{node}._place"
    return f"(SELECT v.*, n1._value AS {name} FROM {visits} v {' '.join(joins)})"
