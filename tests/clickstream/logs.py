"""A week of made-up logs, with sessions and orders that cross midnight."""

import numpy as np
import pandas as pd
import pyarrow as pa

from hor_spark import sessionize
from hor_spark.spark.frames import to_arrow

ZONE = "America/New_York"  # its clocks went forward on the 11th
DATES = [f"2018-03-{day:02}" for day in range(8, 15)]
MAPPING = {
    "views": {"path": "views", "user": "user", "item": "item", "time": "time"}
    | {"channel": "channel", "price": "price"},
    "orders": {"path": "orders", "user": "user", "item": "item", "time": "time"}
    | {"order": "order", "original_price": "original", "final_price": "final"}
    | {"quantity": "quantity"},
    "users": {"path": "users.csv", "user": "user", "features": {"level": "level"}},
    "sessionize": {"time_zone": ZONE},
}


def midnight(date):
    return int(pd.Timestamp(date, tz=ZONE).timestamp())


def week(seed=0, size=2_500):
    """Half of the views lie around a midnight, and one session runs through three days."""
    generator = np.random.default_rng(seed)
    nights = generator.choice([midnight(date) for date in DATES[1:]], size)
    near = 300 * generator.integers(-8, 8, size)
    offset = np.where(generator.random(size) < 0.5, near, generator.integers(-86_000, 80_000, size))
    endless = np.arange(midnight(DATES[1]) - 3_000, midnight(DATES[3]) + 3_000, 600)
    views = pd.DataFrame(
        {
            "user": [
                *generator.choice([f"u{n}" for n in range(40)], size),
                *["bot"] * len(endless),
            ],
            "time": np.r_[nights + offset, endless],
        }
    )
    views["item"] = generator.choice([f"p{n}" for n in range(8)], len(views))
    views["channel"] = np.where(
        views.user == "bot", "app", generator.choice(["app", "pc"], len(views))
    )
    views["price"] = generator.choice([np.nan, np.nan, 9.0], len(views))
    orders = views.sample(size // 6, random_state=seed)[["user", "item", "time"]]
    orders["time"] += generator.choice([0, 60, 7_200, 86_400, 86_401], len(orders))
    orders = orders[orders.time < midnight(DATES[-1]) + 86_400]
    orders = orders.assign(
        order=[f"o{n:04}" for n in range(len(orders))],
        original=generator.choice([10.0, 12.0], len(orders)),
        final=10.0,
        quantity=1,
        gift=False,
        cancelled=False,
    )
    users = pd.DataFrame({"user": [f"u{n}" for n in range(40)], "level": np.arange(40) % 4})
    return {"views": views, "orders": orders, "users": users}


def on(table, date):
    local = pd.to_datetime(table.time, unit="s", utc=True).dt.tz_convert(ZONE)
    return table[local.dt.strftime("%Y-%m-%d") == date]


def write(table, file):
    file.parent.mkdir(parents=True, exist_ok=True)
    if "time" in table:
        table = table.assign(time=pd.to_datetime(table.time, unit="s", utc=True))
    table.to_csv(file, index=False)


def write_week(folder, seed=0):
    for name, table in week(seed).items():
        write(table, folder / ("users.csv" if name == "users" else f"{name}/all.csv"))
    return folder


def ordered(visits):
    visits = visits.drop(columns="hor_date", errors="ignore")
    visits["viewed_at"] = visits.viewed_at.dt.as_unit("us")  # Spark's INT96 is read as nanoseconds
    return visits.sort_values(["session_id", "item_id"]).reset_index(drop=True)


def visits_on(engine, *arguments, **options):
    """Return the visits in pandas, by user, and with their times in UTC."""
    made = sessionize(*arguments, engine=engine, **options)
    if not isinstance(made, pa.Table):
        made = to_arrow(made)
    return made.to_pandas().sort_values("user_id", ignore_index=True)
