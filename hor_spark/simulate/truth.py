"""What the logs leave out: each visit's real discount, and each segment's real effect."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream.days.daily import session_id
from hor_spark.clickstream.table import AUDIT
from hor_spark.model.records import optional
from hor_spark.options import StoreOptions
from hor_spark.simulate.draws import Dice
from hor_spark.simulate.logs import clock, item_id, user_id
from hor_spark.simulate.shelf import sale_days
from hor_spark.simulate.world import DAY, MONTH_START, TRAIT_RULES, day_of
from hor_spark.stats.cells import from_counts
from hor_spark.stats.effects.odds_ratio import OddsRatio


@dataclass(frozen=True, kw_only=True)
class TrueSegment:
    segment: int
    rule: str
    odds_ratio: float  # as the store was told to have it, which holds outside sale days
    visits: int
    bought: int
    discounted: int
    sample_odds_ratio: float | None  # as its visits outside sale days came out
    risk_ratio: float  # which holds on every day
    sample_risk_ratio: float | None  # as its visits came out, sale days and others compared apart


@dataclass(frozen=True)
class Truth:
    """The content of a store's `truth.json`."""

    options: dict[str, object]
    segments: list[TrueSegment]
    risk_ratio: float | None  # of the whole store; None if no shopper met a discount
    sale_dates: list[str] | None = optional()  # of a shelf store, in UTC


def true_visits(visits: DataFrame, lines: DataFrame, options: StoreOptions) -> DataFrame:
    """Return every known user's visits. `kept` marks those that the `jd` layout keeps."""
    start = F.min("time").over(Window.partitionBy("session")) * 1_000_000
    listed = lines.select("user").distinct().withColumn("listed", F.lit(True))
    return (
        visits.withColumn("start", start)
        .join(listed, "user", "left")
        .select(
            user_id().alias("user_id"),
            item_id().alias("item_id"),
            "channel",
            session_id(user_id(), F.col("channel"), F.col("start")).alias("session_id"),
            F.timestamp_seconds("time").alias("viewed_at"),
            F.col("bought").cast("int"),
            F.col("discounted").cast("int"),
            "segment",
            (F.col("listed").isNotNull() & ~F.col("gift")).alias("kept"),
            *(["depth"] if options.has_shelf else []),
        )
    )


def audited_views(truth: DataFrame, options: StoreOptions) -> DataFrame:
    """Return what looking up a random sample of the unbought visits would find."""
    dice = Dice(options.seed, (F.xxhash64("session_id", "item_id"),))
    # A draw's name is hashed, so another name would choose other visits.
    chosen = truth.where(
        F.col("kept") & (F.col("bought") == 0) & dice.chance(AUDIT, options.audit_share)
    )
    time = clock(F.unix_seconds("viewed_at")).alias("viewed_at")
    return chosen.select("user_id", "item_id", time, "discounted").orderBy(
        "user_id", "viewed_at", "item_id"
    )


def store_truth(visits: DataFrame, truth: DataFrame, options: StoreOptions) -> Truth:
    """Return the content of `truth.json`, from the world's visits and their `true_visits`."""
    # Other stores refuse the shelf's options, and what is stored should make the store again.
    unused = set() if options.has_shelf else set(options.SHELF_ONLY)
    starts = (datetime.fromtimestamp(MONTH_START + day * DAY, UTC) for day in sale_days(options))
    return Truth(
        options=options.model_dump(mode="json", exclude=unused),
        segments=true_segments(truth, options),
        risk_ratio=_overall_risk_ratio(visits, options),
        sale_dates=[start.date().isoformat() for start in starts] if options.has_shelf else None,
    )


def true_segments(truth: DataFrame, options: StoreOptions) -> list[TrueSegment]:
    """Return each segment, with the counts of its kept visits."""
    sale_day = day_of(F.unix_seconds("viewed_at")).isin(sale_days(options)).cast("int")
    cells = truth.where("kept").groupBy("segment", sale_day, "discounted", "bought").count()
    by_day = np.zeros((2, 2, 2, 2))
    for segment, on_sale_day, discounted, bought, rows in cells.collect():
        by_day[segment, on_sale_day, discounted, bought] = rows
    counts, ordinary = by_day.sum(axis=1), by_day[:, 0]
    realized = np.exp(OddsRatio().estimate(from_counts(ordinary)).value[:, 0])
    rules = TRAIT_RULES[options.sensitivity_by][: 1 if options.sensitivity_by == "none" else 2]
    return [
        TrueSegment(
            segment=segment,
            rule=rule,
            odds_ratio=options.odds_ratios[-segment],
            visits=int(counts[segment].sum()),
            bought=int(counts[segment, :, 1].sum()),
            discounted=int(counts[segment, 1].sum()),
            sample_odds_ratio=None if np.isnan(realized[segment]) else float(realized[segment]),
            risk_ratio=options.discounted_rates[segment] / options.base_rate,
            sample_risk_ratio=_sample_risk_ratio(by_day[segment]),
        )
        for segment, rule in enumerate(rules)
    ]


def _sample_risk_ratio(counts: np.ndarray) -> float | None:
    """Return Mantel and Haenszel's risk ratio of counts shaped (sale day, discounted, bought).

    Pooled counts would credit the discounts with the sale days' demand.
    """
    visits, purchases = counts.sum(axis=2), counts[:, :, 1]
    totals = np.maximum(visits.sum(axis=1, keepdims=True), 1)
    full_price, discounted = (purchases * visits[:, ::-1] / totals).sum(axis=0)
    return float(discounted / full_price) if full_price else None


def _overall_risk_ratio(visits: DataFrame, options: StoreOptions) -> float | None:
    """Return the discounted visits' expected purchases, over those expected at full price."""
    demand = visits.where("discounted").groupBy("segment").agg(F.sum("demand")).collect()
    full_price = options.base_rate * sum(total for _, total in demand)
    discounted = sum(options.discounted_rates[segment] * total for segment, total in demand)
    return discounted / full_price if full_price else None
