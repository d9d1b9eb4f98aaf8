"""What the logs leave out: each visit's real discount, and each segment's real odds ratio."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream.days.daily import session_id
from hor_spark.clickstream.table import AUDIT
from hor_spark.options import StoreOptions
from hor_spark.simulate.draws import Dice
from hor_spark.simulate.logs import clock, item_id, user_id
from hor_spark.simulate.world import TRAIT_RULES
from hor_spark.stats.cells import from_counts
from hor_spark.stats.effects.odds_ratio import OddsRatio


@dataclass(frozen=True, kw_only=True)
class TrueSegment:
    segment: int
    rule: str
    odds_ratio: float  # as the store was told to have it
    visits: int
    bought: int
    discounted: int
    sample_odds_ratio: float | None  # as its visits came out


@dataclass(frozen=True)
class Truth:
    """The content of a store's `truth.json`."""

    options: dict[str, object]
    segments: list[TrueSegment]


def true_visits(visits: DataFrame, lines: DataFrame) -> DataFrame:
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


def true_segments(truth: DataFrame, options: StoreOptions) -> list[TrueSegment]:
    """Return each segment, with the counts of its kept visits."""
    counts = np.zeros((2, 2, 2))
    cells = truth.where("kept").groupBy("segment", "discounted", "bought").count()
    for segment, discounted, bought, rows in cells.collect():
        counts[segment, discounted, bought] = rows
    realized = np.exp(OddsRatio().estimate(from_counts(counts)).value[:, 0])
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
        )
        for segment, rule in enumerate(rules)
    ]
