"""What the logs leave out: each visit's real discount, and each segment's real effect."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, literal
from hor_spark.clickstream.days.daily import session_id
from hor_spark.clickstream.table import AUDIT
from hor_spark.estimation.tables.ratios import OddsRatio
from hor_spark.model.records import optional
from hor_spark.options import StoreOptions
from hor_spark.simulate.draws import Dice
from hor_spark.simulate.logs import DEPTHS, ITEM_ID, USER_ID
from hor_spark.simulate.shelf import sale_days
from hor_spark.simulate.world import DAY, MONTH_START, TRAIT_RULES, World, is_sale_day
from hor_spark.stats.cells import divide, from_counts

_SECONDS = "$div($micros(viewed_at), 1000000)"  # a visit's time, in seconds since 1970


@dataclass(frozen=True, kw_only=True)
class TrueSegment:
    segment: int
    rule: str
    odds_ratio: float  # as configured; in a shelf store it is only the start of the risk ratio
    visits: int
    bought: int
    discounted: int
    sample_odds_ratio: float | None  # measured on its visits outside sale days
    risk_ratio: float  # over all of its discounts
    sample_risk_ratio: float | None  # measured on its visits, stratified by sale day


@dataclass(frozen=True)
class TrueReturns:
    """Extra sales at regular prices for each unit of markdown, as in a summary's `net`."""

    gross: float
    switched: float
    borrowed: float
    net: float


@dataclass(frozen=True)
class Truth:
    """The content of a store's `truth.json`."""

    options: dict[str, object]
    segments: list[TrueSegment]
    risk_ratio: float | None  # of the whole store; None if no shopper met a discount
    sale_dates: list[str] | None = optional()  # of a shelf store, in UTC
    net: TrueReturns | None = optional()  # of the clicks, if a shopper met a discount
    receipts: TrueReturns | None = optional()  # of the households, after their opening weeks


def true_visits(visits: Rows, users: Rows, options: StoreOptions) -> Rows:
    """Return every known user's visits. `kept` marks those that the `jd` layout keeps."""
    started = f"""(
        SELECT *, {USER_ID} AS user_id, min(moment) OVER (PARTITION BY session) AS opened
        FROM {visits})"""
    return f"""(
        SELECT user_id, {ITEM_ID} AS item_id, channel,
            {session_id("user_id", "channel", "opened * 1000000")} AS session_id,
            $timestamp(moment * 1000000) AS viewed_at, CAST(bought AS INT) AS bought,
            CAST(discounted AS INT) AS discounted, segment,
            listed IS NOT NULL AND NOT gift AS kept {", depth" if options.has_shelf else ""}
        FROM {started} v
        LEFT JOIN (SELECT person, 1 AS listed FROM {users}) l USING (person))"""


def audited_views(truth: Rows, options: StoreOptions) -> Rows:
    """Return what looking up a random sample of the unbought visits would find."""
    dice = Dice(options.seed, ("xxhash64(session_id, item_id)",))
    # A draw's name is hashed, so another name would choose other visits.
    return f"""(
        SELECT user_id, item_id, $clock({_SECONDS}) AS viewed_at, discounted FROM {truth}
        WHERE kept AND bought = 0 AND {dice.chance(AUDIT, options.audit_share)} ORDER BY 1, 3, 2)"""


def store_truth(database: Database, visits: Rows, truth: Rows, options: StoreOptions) -> Truth:
    """Return the content of `truth.json`, from the world's visits and their `true_visits`."""
    # The stored options must reproduce the store, and other stores refuse the shelf's options.
    unused = set() if options.has_shelf else set(options.SHELF_ONLY)
    starts = (datetime.fromtimestamp(MONTH_START + day * DAY, UTC) for day in sale_days(options))
    expected = _expected_sums(database, visits, options)
    bought, at_full_price, markdown, gross, net = expected.sum(axis=0).tolist()
    returns = np.round(divide(np.array([gross, gross - net, 0, net]), np.array(markdown), 0.0), 9)
    return Truth(
        options=options.model_dump(mode="json", exclude=unused),
        segments=true_segments(database, truth, expected, options),
        risk_ratio=round(bought / at_full_price, 9) if at_full_price else None,
        net=TrueReturns(*returns.tolist()) if markdown else None,
        sale_dates=[start.date().isoformat() for start in starts] if options.has_shelf else None,
    )


def true_segments(
    database: Database, truth: Rows, expected: np.ndarray, options: StoreOptions
) -> list[TrueSegment]:
    """Return each segment, with the counts of its kept visits."""
    cells = f"""(
        SELECT segment, CAST({is_sale_day(_SECONDS, options)} AS INT), discounted, bought, count(*)
        FROM {truth} WHERE kept GROUP BY 1, 2, 3, 4)"""
    by_day = np.zeros((2, 2, 2, 2))
    for segment, on_sale_day, discounted, bought, rows in database.fetch(cells):
        by_day[segment, on_sale_day, discounted, bought] = rows
    counts, ordinary = by_day.sum(axis=1), by_day[:, 0]
    sample_odds_ratios = np.exp(OddsRatio().estimate(from_counts(ordinary)).value[:, 0])
    configured = np.array(options.discounted_rates) / options.base_rate
    risk_ratios = np.where(expected[:, 1] > 0, divide(*expected[:, :2].T), configured)
    rules = TRAIT_RULES[options.sensitivity_by][: 1 if options.sensitivity_by == "none" else 2]
    return [
        TrueSegment(
            segment=segment,
            rule=rule,
            odds_ratio=options.odds_ratios[-segment],
            visits=int(counts[segment].sum()),
            bought=int(counts[segment, :, 1].sum()),
            discounted=int(counts[segment, 1].sum()),
            sample_odds_ratio=None
            if np.isnan(sample_odds_ratios[segment])
            else float(sample_odds_ratios[segment]),
            risk_ratio=round(float(risk_ratios[segment]), 9),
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


def _expected_sums(database: Database, visits: Rows, options: StoreOptions) -> np.ndarray:
    """Return what each segment is expected to sell: [segment, sum].

    The sums are the discounted visits' purchases, with and without their own discount. Then come
    the markdown, and the extra sales at regular prices, gross and net.
    """
    mean_depth = float(np.average(list(DEPTHS), weights=list(DEPTHS.values())))
    depth = "depth" if options.has_shelf else f"if(discounted, {literal(mean_depth)}, 0e0)"
    priced = f"""(
        SELECT *, {literal(options.base_rate)} * demand AS usual,
            {World(options).list_price()} AS price, {depth} AS share_off
        FROM {visits})"""
    sums = np.zeros((2, 5))
    for segment, *figures in database.fetch(f"""(
        SELECT segment, sum(if(discounted, chance, 0e0)),
            sum(if(discounted, usual * left_by_siblings, 0e0)), sum(chance * price * share_off),
            sum((chance - usual * left_by_siblings) * price), sum((chance - usual) * price)
        FROM {priced} GROUP BY segment)"""):
        sums[segment] = figures
    return sums
