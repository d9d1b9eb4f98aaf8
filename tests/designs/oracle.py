"""Discounts read off the shelf, computed slowly and from the definitions.

A frame has the columns `item`, `time`, `t` (read on purchases only) and `y`, and a unique index.
Only rows with a reading take part in anything after `readings`.

    frame = with_groups(frame, "fold")
    centring = centred(frame, readings(frame, "fold", 72), ["shelf", "day"])
    estimate(frame, centring, "item")
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd
from scipy.optimize import brentq

CHI_SQUARE = 3.841458820694124


@dataclass(frozen=True)
class Centring:
    """Each series has a value for every row with a reading. The baseline μ is a·b·e."""

    reading: pd.Series
    group: pd.Series
    day: pd.Series | None
    a: pd.Series
    b: pd.Series
    e: pd.Series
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


def centred(frame, reading, groups, usual=None):
    """Return the reading centred within none, one or two columns: the group, and then the day.

    With `usual` readings, visits are weighted so that their group's mean reading is the usual one.
    """
    reading = reading.dropna().astype(float)
    rows = frame.loc[reading.index]
    a = b = e = pd.Series(1.0, index=rows.index)
    group = rows[groups[0]] if groups else pd.Series(0, index=rows.index)
    day = rows[groups[1]] if len(groups) == 2 else None
    if usual is not None:
        e = _exposures(reading - usual.loc[rows.index], group)
    w = _centre(reading, group, day, e, e)
    for _ in range(5):
        ratio = _ratio(rows, w - _quotient((w * a * b * e).sum(), (a * b * e).sum()))
        if ratio <= 0:
            raise ValueError(f"No baseline follows from a ratio of {ratio}.")
        a, b = _rake(_at_full_price(rows, ratio), group, day, e)
        w = _centre(reading, group, day, a * e, b * e)
    return Centring(reading, group, day, a, b, e, w)


def _exposures(gap, group):
    """Return weights under which the gaps add up to 0: in each group, or in all the thin ones."""
    is_thin = gap.abs().groupby(group).transform("sum") < 20
    weights = gap * 0 + 1
    for _, own in gap.groupby(group.mask(is_thin, -1)):
        weights[own.index[own > 0]] = -own[own <= 0].sum() / own[own > 0].sum()
    return weights


def estimate(frame, centring, cluster, subset=None):
    """Return the ratio, Fieller's interval and the four strengths, by the `cluster` column.

    `subset` is a mask of the frame's rows. Within it, w is centred again in each group.
    """
    w, mu = centring.w, centring.a * centring.b * centring.e
    if subset is not None:
        inside = pd.Series(subset, index=frame.index).loc[w.index]
        w, mu, b = w[inside], mu[inside], (centring.b * centring.e)[inside]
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
    a, b = ((factor * centring.e)[both] for factor in (centring.a, centring.b))
    lead = _centre(later[both], centring.group[both], day, a, b)
    lead = lead.reindex(rows.index, fill_value=0.0)
    h = _at_full_price(rows, estimate(frame, centring, "item").ratio)
    dh = _purchases(rows)[0] * h
    slope = _quotient((lead * dh).sum(), (w * dh).sum())
    return _z(lead * h - slope * w * h, rows["item"])


def usual_readings(frame, fold, hours):
    """Return for each row the mean reading of its product and fold over the store's hours.

    An hour is read at the mean time of its visits, in whole seconds, and weighs as their number.
    """
    keys = ["item", fold]
    grid = frame[keys].drop_duplicates().merge(_hours(frame), how="cross")
    grid = grid.assign(read=readings(frame, fold, hours, grid) * grid.visits).dropna()
    sums = grid.groupby(keys)[["read", "visits"]].sum()
    return frame[keys].join((sums.read / sums.visits).rename("usual"), on=keys).usual


def _hours(frame):
    times = _times(frame).dt.floor("s")
    by_hour = times.groupby(times.dt.floor("h"))
    return pd.DataFrame({"time": by_hour.mean().dt.floor("s"), "visits": by_hour.size()})


def traffic_z(frame, centring, usual):
    """Return the z, by product, of the visits' readings less the usual ones."""
    w = (centring.reading - usual).dropna()
    return _z(w, frame["item"].loc[w.index])


def near_changes(frame, centring, fold):
    """Return the risk ratio of the purchases within three days of a change, per day.

    The store has no coupons.
    """
    day, hours, bought = 86_400, _hours(frame), frame.loc[centring.w.index].query("y == 1")
    hour_times, w = _nanoseconds(hours) // 10**9, pd.Series(0.0, index=bought.index)
    for (item, own_fold), own in bought.groupby(["item", fold]):
        others = frame[(frame["item"] == item) & (frame[fold] != own_fold) & (frame.y == 1)]
        others = others.sort_values("time")
        times = _nanoseconds(others) // 10**9
        shelf = _without_blips(_without_blips(others.t == 1, times, True, 1), times, False, 1)
        changes = [n for n in range(1, len(shelf)) if shelf[n] != shelf[n - 1]]
        moments = [(times[n - 1] + times[n]) / 2 for n in changes]
        for place, (n, at) in enumerate(zip(changes, moments, strict=True)):
            first = max([at - 3 * day, *((at + other) / 2 for other in moments[:place])])
            last = min([at + 3 * day, *((at + other) / 2 for other in moments[place + 1 :])])
            near = (first <= hour_times) & (hour_times <= last)
            if times[n] - times[n - 1] > 3 * day or not near.any():
                continue
            usual = np.average((hour_times[near] >= at) == shelf[n], weights=hours.visits[near])
            seen = _nanoseconds(own) // 10**9
            inside = (first <= seen) & (seen <= last) & (0 < usual < 1)
            w[own.index[inside]] = ((seen[inside] >= at) == shelf[n]) - usual
    return _ratio(bought, w / centring.b.loc[w.index])


def _without_blips(states, times, state, fewest):
    """Turn each run of `state` into the other, if it is under 8 hours or `fewest` purchases."""
    result, start = list(states), 0
    for value, run in groupby(list(states)):
        end = start + len(list(run))
        is_inner = start > 0 and end < len(times)
        is_brief = is_inner and (
            sum(times[end - 1 : end + 1] - times[start - 1 : start + 1]) < 57_600
        )
        if value == state and (is_brief or end - start < fewest):
            result[start:end] = [not state] * (end - start)
        start = end
    return result


_ROUNDS = 15  # of alternating projections: far more than these tests' tables need


def _rake(h, group, day, e):
    b = pd.Series(1.0, index=h.index)
    if day is not None:
        for _ in range(_ROUNDS):
            a = _within(group, h, b * e)
            b = _within(day, h, a * e)
    return _within(group, h, b * e), b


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
