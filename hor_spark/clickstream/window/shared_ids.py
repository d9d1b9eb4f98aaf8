"""Finding ids such as "guest" that many shoppers share. Their sessions would run together."""

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows
from hor_spark.model.people import LEADERS, count_shared_ids


def shared_ids(database: Database, pieces: Rows, views: int) -> list[str]:
    """Return the users with an absurd share of the `views`."""
    leaders = database.fetch(f"""(
        SELECT user_id, sum(_views) AS _views FROM {pieces} GROUP BY user_id
        ORDER BY 2 DESC, 1 LIMIT {LEADERS})""")
    leaders = sorted(leaders, key=lambda leader: -leader[1])
    shared = count_shared_ids([count for _, count in leaders], views)
    return [user for user, _ in leaders[:shared]]
