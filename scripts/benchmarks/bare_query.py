"""The rival of sessionizing: the default rules on the `jd` layout, as a data engineer's one query.

It has no funnel, checks nothing, keeps no days, and is told every column's type.
"""

from pathlib import Path

import duckdb
from pyspark.sql import SparkSession

_FILES = {name: f"JD_{name}_data.csv" for name in ("click", "order", "user", "sku")}
_TYPES = {
    "request_time": "TIMESTAMP",
    "order_time": "TIMESTAMP",
    **dict.fromkeys(("original_unit_price", "final_unit_price"), "DOUBLE"),
    **dict.fromkeys(("gift_item", "user_level", "plus", "education", "city_level"), "INT"),
    **dict.fromkeys(("purchase_power", "type"), "INT"),
}
_SO_FAR = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"


def _query(listed_only: bool, last_known: str) -> str:
    """`last_known` is the engine's way to write a window's last value that is not null."""
    channel, began, seen, price = map(last_known.format, ("channel", "began", "seen", "list_price"))
    known = "user_ID IN (SELECT user_ID FROM jd_user)" if listed_only else "user_ID <> '-'"
    return f"""
    WITH paid AS (
        SELECT DISTINCT order_ID, user_ID, sku_ID, order_time, original_unit_price, final_unit_price
        FROM jd_order WHERE gift_item = 0 AND original_unit_price > 0 AND final_unit_price > 0),
    gapped AS (
        SELECT user_ID, sku_ID, channel, request_time, lag(request_time) OVER (
            PARTITION BY user_ID, channel ORDER BY request_time) AS previous
        FROM jd_click WHERE {known}),
    merged AS (
        SELECT user_ID, sku_ID, request_time AS instant, request_time AS seen, channel,
            max(if(previous + INTERVAL 10 MINUTE >= request_time, NULL, request_time)) OVER (
                PARTITION BY user_ID, channel ORDER BY request_time) AS began,
            NULL AS cheaper
        FROM gapped
        UNION ALL
        SELECT user_ID, sku_ID, order_time, NULL, NULL, NULL,
            if(original_unit_price - final_unit_price > 0.005, 1, 0)
        FROM paid),
    filled AS (
        SELECT user_ID, sku_ID, instant, cheaper, {channel} OVER pair AS channel,
            {began} OVER pair AS began, {seen} OVER pair AS seen
        FROM merged
        WINDOW pair AS (
            PARTITION BY user_ID, sku_ID ORDER BY instant, cheaper NULLS FIRST {_SO_FAR})),
    with_prices AS (
        SELECT user_ID, sku_ID, channel, began, min(instant) AS instant,
            max(cheaper) AS discounted, NULL AS list_price
        FROM filled WHERE instant <= seen + INTERVAL 24 HOUR
        GROUP BY user_ID, sku_ID, channel, began
        UNION ALL
        SELECT NULL, sku_ID, NULL, NULL, order_time, NULL, original_unit_price FROM paid),
    visit AS (
        SELECT user_ID, sku_ID, channel, began, instant, discounted, {price} OVER (
            PARTITION BY sku_ID ORDER BY instant, list_price NULLS FIRST {_SO_FAR}) AS price
        FROM with_prices),
    product AS (
        SELECT sku_ID, min(type) AS product_type, min(attribute1) AS attribute1,
            min(attribute2) AS attribute2
        FROM jd_sku GROUP BY sku_ID)
    SELECT md5(user_ID || channel || CAST(began AS STRING)) AS session_id, channel,
        instant AS viewed_at, if(discounted IS NULL, 0, 1) AS bought, discounted, price,
        dayofweek(instant) AS day_of_week, hour(instant) AS hour, user_ID, sku_ID,
        user_level, first_order_month, plus, gender, age, marital_status, education, city_level,
        purchase_power, product_type, attribute1, attribute2
    FROM visit LEFT JOIN jd_user USING (user_ID) LEFT JOIN product USING (sku_ID)
    WHERE began IS NOT NULL"""


def _columns(file: Path) -> dict[str, str]:
    with file.open(encoding="utf-8") as lines:
        return {name: _TYPES.get(name, "STRING") for name in next(lines).strip().split(",")}


def on_spark(spark: SparkSession, store: Path, output: Path, listed_only: bool) -> None:
    for name, file in _FILES.items():
        schema = ", ".join(map(" ".join, _columns(store / file).items()))
        rows = spark.read.csv(str(store / file), schema, header=True)
        rows.createOrReplaceTempView(f"jd_{name}")
    spark.sql(_query(listed_only, "last({}, true)")).write.mode("overwrite").parquet(str(output))


def on_duckdb(store: Path, output: Path, listed_only: bool) -> None:
    with duckdb.connect(config={"preserve_insertion_order": False}) as connection:
        connection.execute("SET enable_progress_bar = false")
        for name, file in _FILES.items():
            columns = _columns(store / file)
            rows = connection.read_csv(str(store / file), header=True, columns=columns)
            rows.create_view(f"jd_{name}")
        connection.sql(_query(listed_only, "last_value({} IGNORE NULLS)")).to_parquet(str(output))
