"""Discounts read off the shelf, computed slowly and from the definitions.

A frame has the columns `item`, `time`, `t` (read on purchases only) and `y`, and a unique index.
Only rows with a reading take part in anything after `readings`.

    frame = with_groups(frame, "fold")
    centring = centred(frame, readings(frame, "fold", 72), ["shelf", "day"])
    estimate(frame, centring, "item")
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

CHI_SQUARE = 3.841458820694124


@dataclass(frozen=True)
class Centring:
    """Each series has a value for every row with a reading. The baseline μ is a·b."""

    reading: pd.Series
    group: pd.Series
    day: pd.Series | None
    a: pd.Series
    b: pd.Series
    w: pd.Series


@dataclass(frozen=True)
class Estimate:
    """The interval is the stretch around the ratio. It may run down to 0, or up to None."""

    ratio: float
    ci_low: float | None
    ci_high: float | None
    strengths: tuple[float, float, float, float]

    @property
    def figures(self):
        return [self.ratio, self.ci_low, self.ci_high]


def figures(effect):
    """Return those of a summary's effect, to hold against an `Estimate`'s."""
    return [effect[key] for key in ("estimate", "ci_low", "ci_high")]


def with_groups(frame, fold):
    """Return the frame with `shelf`, which numbers each (product, fold), and the UTC `day`."""
    return frame.assign(
        shelf=frame.groupby(["item", fold]).ngroup(), day=_times(frame).dt.floor("D")
    )


def readings(frame, fold, hours, at=None):
    """Return the discount on each row's nearest purchase by another fold, or NaN.

    `at` holds other moments to read, as a frame with `item`, `time` and the fold.
    """
    at = frame if at is None else at
    bought = frame[frame.y == 1]
    purchases = {
        item: (_nanoseconds(own), own[fold].to_numpy(), own.t.to_numpy(float))
        for item, own in bought.groupby("item")
    }
    reach, found = pd.Timedelta(hours=hours).value, []
    for item, own_fold, time in zip(at["item"], at[fold], _nanoseconds(at), strict=True):
        if item not in purchases:
            found.append(np.nan)
            continue
        times, folds, discounts = purchases[item]
        allowed = (folds != own_fold) & (abs(times - time) <= reach)
        if not allowed.any():
            found.append(np.nan)
            continue
        nearest = abs(times[allowed] - time).min()
        instant = times[allowed & (abs(times - time) == nearest)].min()
        found.append(discounts[allowed & (times == instant)].mean())
    return pd.Series(found, index=at.index, dtype=float)


def centred(frame, reading, groups):
    """Return the reading centred within none, one or two columns: the group, and then the day."""
    reading = reading.dropna().astype(float)
    rows = frame.loc[reading.index]
    a = b = pd.Series(1.0, index=rows.index)
    group = rows[groups[0]] if groups else pd.Series(0, index=rows.index)
    day = rows[groups[1]] if len(groups) == 2 else None
    w = _centre(reading, group, day, a, b)
    for _ in range(5):
        ratio = _ratio(rows, w - _quotient((w * a * b).sum(), (a * b).sum()))
        if ratio <= 0:
            raise ValueError(f"No baseline follows from a ratio of {ratio}.")
        a, b = _rake(_at_full_price(rows, ratio), group, day)
        w = _centre(reading, group, day, a, b)
    return Centring(reading, group, day, a, b, w)


def estimate(frame, centring, cluster, subset=None):
    """Return the ratio, Fieller's interval and the four strengths, by the `cluster` column.

    `subset` is a mask of the frame's rows. Within it, w is centred again in each group.
    """
    w, mu = centring.w, centring.a * centring.b
    if subset is not None:
        inside = pd.Series(subset, index=frame.index).loc[w.index]
        w, mu, b = w[inside], mu[inside], centring.b[inside]
        w = w - _within(centring.group[inside], b * w, b)
    rows = frame.loc[w.index]
    v, clusters = w - _quotient((w * mu).sum(), mu.sum()), rows[cluster]
    treated, untreated = _purchases(rows)
    sides = [v * treated, -v * untreated]  # the rows' parts of A and of B
    shares = _sums(w**2 * rows.y, clusters)
    shares = shares * _quotient(1, shares.sum())
    plain = [_quotient(side.sum(), np.sqrt((side**2).sum())) for side in sides]
    spreads = [
        np.sqrt(((_sums(side, clusters) - shares * side.sum()) ** 2).sum()) for side in sides
    ]
    clustered = [_quotient(side.sum(), s) for side, s in zip(sides, spreads, strict=True)]

    def excess(log_ratio):
        h = _at_full_price(rows, np.exp(log_ratio))
        u = _sums(v * (h - _quotient(h.sum(), mu.sum()) * mu), clusters)
        return u.sum() ** 2 - CHI_SQUARE * (u**2).sum()

    ratio, strengths = _ratio(rows, v), (*plain, *clustered)
    if ratio <= 0:
        return Estimate(ratio, None, None, strengths)
    low, high = (_first_crossing(excess, np.log(ratio), direction) for direction in (-1, 1))
    return Estimate(ratio, low or 0.0, high, strengths)


def lead_z(frame, centring, fold, hours):
    """Return the z, by product, of what the reading 7 days later says of today's purchases."""
    rows, w = frame.loc[centring.w.index], centring.w
    later = readings(frame, fold, hours, rows.assign(time=rows.time + pd.Timedelta(days=7)))
    both = later.notna()
    day = None if centring.day is None else centring.day[both]
    lead = _centre(later[both], centring.group[both], day, centring.a[both], centring.b[both])
    lead = lead.reindex(rows.index, fill_value=0.0)
    h = _at_full_price(rows, estimate(frame, centring, "item").ratio)
    dh = _purchases(rows)[0] * h
    slope = _quotient((lead * dh).sum(), (w * dh).sum())
    return _z(lead * h - slope * w * h, rows["item"])


def traffic_z(frame, fold, hours):
    """Return the z, by product, of the visits' readings less their means over the store's hours.

    An hour is read at the mean time of its visits, in whole seconds, and weighs as their number.
    """
    times = _times(frame).dt.floor("s")
    by_hour = times.groupby(times.dt.floor("h"))
    moments = pd.DataFrame({"time": by_hour.mean().dt.floor("s"), "visits": by_hour.size()})
    keys = ["item", fold]
    grid = frame[keys].drop_duplicates().merge(moments, how="cross")
    grid = grid.assign(read=readings(frame, fold, hours, grid) * grid.visits).dropna()
    sums = grid.groupby(keys)[["read", "visits"]].sum()
    usual = (sums.read / sums.visits).rename("usual")
    w = (readings(frame, fold, hours) - frame[keys].join(usual, on=keys).usual).dropna()
    return _z(w, frame["item"].loc[w.index])


_ROUNDS = 15  # of alternating projections: far more than these tests' tables need


def _rake(h, group, day):
    b = pd.Series(1.0, index=h.index)
    if day is not None:
        for _ in range(_ROUNDS):
            a = _within(group, h, b)
            b = _within(day, h, a)
    return _within(group, h, b), b


def _centre(values, group, day, a, b):
    of_day = 0.0
    if day is not None:
        for _ in range(_ROUNDS):
            of_group = _within(group, b * (values - of_day), b)
            of_day = _within(day, a * (values - of_group), a)
    return values - of_day - _within(group, b * (values - of_day), b)


def _within(keys, above, below):
    """Return for each row the quotient of two sums over the rows that share its key."""
    result = np.zeros(len(keys))
    above, below = above.to_numpy(float), below.to_numpy(float)
    for places in keys.groupby(pd.factorize(keys)[0]).indices.values():
        result[places] = _quotient(above[places].sum(), below[places].sum())
    return pd.Series(result, index=keys.index)


def _first_crossing(excess, start, direction):
    """Return the nearest ratio on one side at which the test rejects, or None within e²⁰."""
    inside = start
    for distance in np.geomspace(1e-4, 20, 300):
        point = start + direction * distance
        if excess(point) > 0:
            return float(np.exp(brentq(excess, inside, point, xtol=1e-14)))
        inside = point
    return None


def _purchases(rows):
    """Return 1 on the discounted purchases, and 1 on the others."""
    treated = rows.t.astype(float).where(rows.y == 1, 0.0)
    return treated, rows.y - treated


def _at_full_price(rows, ratio):
    treated, untreated = _purchases(rows)
    return treated / ratio + untreated


def _ratio(rows, w):
    treated, untreated = _purchases(rows)
    return _quotient((w * treated).sum(), -(w * untreated).sum())


def _z(values, clusters):
    sums = _sums(values, clusters)
    return _quotient(sums.sum(), np.sqrt((sums**2).sum()))


def _sums(values, clusters):
    return values.groupby(clusters, dropna=False, observed=True).sum()


def _quotient(above, below):
    return float(above / below) if below else 0.0


def _times(frame):
    return pd.to_datetime(frame.time, utc=True)


def _nanoseconds(frame):
    return _times(frame).dt.as_unit("ns").astype("int64").to_numpy()
