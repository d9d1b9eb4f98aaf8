"""From receipts to visits: against the rule written out in loops, and the lines that mislead."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark import InputError, sessionize
from hor_spark.io.tables.opening import is_spark
from hor_spark.pipeline.sessionizer import make_visits

ORDERS = {name: name for name in ("user", "item", "time", "quantity", "total", "discount")}
START = pd.Timestamp("2024-01-03")  # a Wednesday


def receipts(seed=0, weeks=8, lines=1_500, users=60):
    """Five products, whose promotions change on Wednesdays."""
    rng = np.random.default_rng(seed)
    day, item = np.arange(lines) * 7 * weeks // lines, rng.integers(0, 5, lines)
    quantity, share = rng.integers(1, 4, lines), 0.25 * ((day // 7 + item) % 2)
    return pd.DataFrame(
        {
            "user": rng.integers(0, users, lines),
            "item": item,
            "time": START + pd.to_timedelta(day * 86_400 + np.arange(lines), "s"),
            "quantity": quantity,
            "total": quantity * (2 + item) * (1 - share),
            "discount": quantity * (2 + item) * share,
        }
    )


def made(table, orders=ORDERS, engine="local", **options):
    result = make_visits(table, {"orders": orders}, None, True, engine=engine, **options)
    visits = result.visits.toPandas() if is_spark(result.visits) else result.visits.to_pandas()
    return visits.sort_values(["session_id", "item_id"], ignore_index=True), result.funnel


def by_hand(table, opening_weeks):
    trips = {}
    for line in table.itertuples():
        trips.setdefault((line.user, (line.time - START).days), []).append(line)
    habits = Counter(
        (user, item)
        for (user, day), lines in trips.items()
        if day < 7 * opening_weeks
        for item in {line.item for line in lines}
    )
    visits = Counter()
    for (user, day), lines in trips.items():
        for item in range(5) if day >= 7 * opening_weeks else ():
            bought = [line for line in lines if line.item == item]
            sums = (sum(getattr(line, name) for line in bought) for name in ("total", "discount"))
            visits[str(user), str(item), *sums] += habits[user, item] >= 2
    return +visits


def assert_as_by_hand(table, engine):
    visits, funnel = made(table, engine=engine)
    assert funnel.receipts.first_week == "2024-01-03"
    total = (visits.quantity * visits.paid_price).fillna(0)
    discount = (visits.quantity * visits.price).fillna(0) - total
    found = Counter(zip(visits.user_id, visits.item_id, total, discount, strict=True))
    assert found == by_hand(table, funnel.receipts.opening_weeks)
    assert (visits.discounted == (discount > 0))[visits.bought == 1].all()
    assert visits.discounted[visits.bought == 0].isna().all()


@pytest.mark.spark_as_drill
def test_the_visits_are_those_by_hand(engine):
    assert_as_by_hand(receipts(), engine)


@settings(max_examples=4)
@given(st.integers(0, 1_000), st.integers(5, 30))
def test_so_they_are_for_any_length(seed, weeks):
    assert_as_by_hand(receipts(seed, weeks), "local")


def test_unit_prices_and_negative_discounts_give_the_same_visits():
    table = receipts()
    clean, _ = made(table)
    assert made(table.assign(discount=-table.discount))[0].equals(clean)
    units = table.assign(
        paid=table.total / table.quantity, full=(table.total + table.discount) / table.quantity
    )
    orders = {name: name for name in ("user", "item", "time", "quantity")}
    assert made(units, orders | {"final_price": "paid", "original_price": "full"})[0].equals(clean)


def test_a_second_scan_is_a_unit_and_a_second_export_is_not():
    table = receipts().assign(time=lambda own: own.time.dt.floor("D"))
    table = table.drop_duplicates(["user", "item", "time"])
    scans = table.loc[table.index.repeat(table.quantity)]
    scans = scans.assign(quantity=1, total=scans.total / scans.quantity)
    scans["discount"] /= table.quantity
    trips = table.drop_duplicates(["user", "time"])  # each also buys a bag, which it scans once
    bags = trips.assign(item=trips.index + 9, quantity=1, total=0.1, discount=0.0)
    clean, _ = made(pd.concat([table, bags]))
    assert made(pd.concat([scans, bags]))[0].equals(clean)
    twice, funnel = made(pd.concat([scans, bags] * 2))
    assert twice.equals(clean) and funnel.lines.removed["duplicate"] == len(scans) + len(bags)


def test_a_volume_tier_is_no_promotion_and_a_stock_up_is_one():
    table = receipts()
    is_bulk = (table.discount == 0) & (table.index % 10 == 0)
    bulk = table[is_bulk].assign(quantity=40, total=lambda own: 36 * (2 + own["item"]))
    bulk["discount"] = bulk.total / 9
    _, funnel = made(pd.concat([table[~is_bulk], bulk]))
    assert funnel.receipts.volume_tiers == len(bulk)
    assert funnel.discounted_lines == (table.discount > 0).sum()
    amounts = ["quantity", "total", "discount"]
    table.loc[table.discount > 0, amounts] *= 8
    assert made(table)[1].receipts.volume_tiers == 0


def test_stray_dates_and_a_guest_move_nothing():
    table = receipts(users=120)
    clean, _ = made(table)
    stray = table[:1].assign(time=pd.Timestamp("2001-01-01"), user=999)
    guests = pd.concat([table.assign(user=-1, time=table.time + pd.Timedelta(seconds=1)), stray])
    visits, funnel = made(pd.concat([table, guests]))
    assert visits.drop(columns="usual_price").equals(clean.drop(columns="usual_price"))
    assert funnel.lines.removed["shared_id"] == len(table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: own.assign(total=own.total * 20, discount=0.25 * (own.discount > 0)), "share"),
        (lambda own: own[own.time < "2024-01-20"], "cover 17 days"),
        (lambda own: own.assign(user=own.index), "lasting id"),
        (lambda own: own.assign(quantity=0), "1,500 returned"),
    ],
)
def test_receipts_that_give_no_visits_say_why(change, message):
    with pytest.raises(InputError, match=message):
        made(change(receipts()))


def test_a_night_reads_only_its_new_day(tmp_path, caplog):
    table, folder = receipts(), tmp_path / "receipts"
    folder.mkdir()
    is_last = table.time >= "2024-02-27"
    table[~is_last].to_csv(folder / "before.csv", index=False)
    night = {"engine": "local", "output": tmp_path / "visits"}
    sessionize(folder, {"orders": ORDERS}, date="2024-02-26", **night)
    table[is_last].to_csv(folder / "last.csv", index=False)
    with caplog.at_level("INFO", "hor_spark"):
        visits = sessionize(folder, {"orders": ORDERS}, date="2024-02-27", **night).to_pandas()
    assert "Read 1 of 56 days anew." in caplog.text
    whole, _ = made(table)
    visits = visits.sort_values(["session_id", "item_id"], ignore_index=True)
    assert visits.drop(columns=["hor_date", "viewed_at"]).equals(whole.drop(columns="viewed_at"))


def test_an_amount_from_before_the_discount_is_told_by_the_prices():
    table = receipts()
    visits, funnel = made(table.assign(total=table.total + table.discount))
    assert visits.equals(made(table)[0]) and "the discount comes off it" in funnel.notes[0]


@pytest.mark.spark_as_drill
def test_a_return_takes_back_its_purchase(engine):
    table = receipts()
    is_returned = (table.index % 5 == 0) & (table.index > 20) & (table.index < 1_480)
    returns = table[is_returned].assign(time=lambda own: own.time + pd.Timedelta("500ms"))
    returns[["quantity", "total", "discount"]] *= -1
    visits, funnel = made(pd.concat([table, returns]), engine=engine)
    assert visits.equals(made(table[~is_returned], engine=engine)[0])
    assert funnel.lines.removed["refunded"] == len(returns)


@pytest.mark.parametrize("follows_discounts", [False, True])
def test_lines_without_a_customer_show_whether_cards_follow_discounts(follows_discounts):
    table = receipts(users=120, lines=6_000, weeks=20)
    lacks_card = (table.index % 5 < 2) & ~((table.discount > 0) & follows_discounts)
    _, funnel = made(table.assign(user=table.user.mask(lacks_card)))
    assert funnel.lines.removed["incomplete"] == lacks_card.sum()
    assert funnel.receipts.share_from_anonymous == pytest.approx(1.0 * follows_discounts, abs=0.2)
