"""The eight rules with pandas and loops, one row at a time."""

import numpy as np
import pandas as pd

COLUMNS = [
    *("user_id", "item_id", "channel", "start", "viewed_at", "bought", "discounted", "price"),
    *("day_of_week", "hour", "paid_price", "quantity", "level", "depth"),
]


def visits(views, orders, users, items, paper=False, zone="UTC", gap=600, reach=86_400):
    """Times are whole seconds since 1970."""
    views = views.dropna(subset=["user", "time"]).sort_values(["user", "channel", "time"]).copy()
    views["opens"] = ~(views.groupby(["user", "channel"]).time.diff() <= gap)
    views["start"] = views.time.where(views.opens).ffill()

    lines = orders.drop_duplicates().query("not cancelled").sort_values(["time", "order"]).copy()
    lines["free"] = lines.gift | (lines.original <= 0) | (lines.final <= 0)
    lines["discounted"] = (lines.original * 1_000).round() - (lines.final * 1_000).round() > 5
    owners = []
    for line in lines.itertuples():
        same = views[(views.user == line.user) & (views.item == line.item)]
        near = same[(line.time - same.time).between(0, reach)].sort_values(["time", "channel"])
        owners.append(
            tuple(near[["user", "channel", "start", "item"]].iloc[-1]) if len(near) else None
        )
    paid = lines[~lines.free]
    dates = pd.to_datetime(views.time, unit="s", utc=True).dt.tz_convert(zone).dt.date
    days = (dates.max() - dates.min()).days + 1

    rows = []
    for key, seen in views.groupby(["user", "channel", "start", "item"]):
        user, channel, start, item = key
        visit_lines = lines[[owner == key for owner in owners]]
        bought, history = visit_lines[~visit_lines.free], paid[paid.item == item]
        if len(visit_lines) and not len(bought):
            continue
        time = seen.time.max() if paper else seen.time.min()
        if paper:
            if history.empty or (history.original.diff().dropna() != 0).sum() > 2 * days:
                continue
            nearest = history.original.iloc[(history.time - time).abs().argmin()]
            price = bought.original.iloc[0] if len(bought) else nearest
        else:
            prices = [
                *sorted(seen[(seen.time == time) & (seen.price > 0)].price),
                *items[items.item == item].price.dropna(),
                *history[history.time < time].original[::-1],
            ]
            price = prices[0] if prices else None
        local = pd.Timestamp(time, unit="s", tz="UTC").tz_convert(zone)
        levels = set(users[users.user == user].level)
        units = bought.quantity.sum() if len(bought) else None
        depth = 0 if units else None
        if bought.discounted.any():
            depth = np.log(bought.original @ bought.quantity / (bought.final @ bought.quantity))
        rows.append(
            [
                *(user, item, channel, start, time, int(len(bought) > 0)),
                *(int(bought.discounted.any()) if len(bought) else None, price),
                *(local.isoweekday(), local.hour),
                (bought.final * bought.quantity).sum() / units if units else None,
                *(units, levels.pop() if len(levels) == 1 else None, depth),
            ]
        )
    return pd.DataFrame(rows, columns=COLUMNS)
