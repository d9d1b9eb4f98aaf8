import pandas as pd
import pyarrow as pa
import pytest

from hor_spark import InputError, sessionize
from hor_spark.backends.sql_text import Steps
from hor_spark.clickstream.logs import parsers
from tests.clickstream.logs import visits_on

EVENTS = pd.DataFrame(
    [
        ("2019-10-01 10:00:00 UTC", "view", 7, 10.0, 1, "no"),
        ("2019-10-01 10:01:00 UTC", "purchase", 7, 8.0, 1, None),
        ("2019-10-02 23:59:59 UTC", "view", 7, 10.0, 2, "yes"),
        ("2019-10-03 00:00:00 UTC", "view", 7, 12.0, 3, "no"),
        ("2019-10-03 00:05:00 UTC", "cart", 7, 12.0, 3, None),
        ("2019-10-03 00:06:00 UTC", "purchase", 7, 10.0, 3, None),
    ],
    columns=["event_time", "event_type", "product_id", "price", "user_id", "on_sale"],
)


def discounts(*arguments, **options):
    told = visits_on(*arguments, **options).discounted
    return [None if pd.isna(value) else value for value in told]


@pytest.mark.parametrize(("rule", "expected"), [(None, [1, None, 0]), ("highest", [1, None, 1])])
def test_the_regular_price_rule(engine, caplog, rule, expected):
    assert discounts(engine, EVENTS, "events", regular_price=rule) == expected
    assert f"{rule or 'commonest'} price" in caplog.text
    assert f"flags {expected[2] + 1} of 2 paid lines" in caplog.text


def test_the_noise_of_arithmetic_makes_no_other_price(engine):
    noisy = 5.989999999999999  # a total of 5.99 a unit, divided by its quantity
    shown = [5.99, 5.99, noisy, noisy, 4.0, 4.0]
    rows = [(f"2019-10-01 10:0{i}:00", "view", 7, price, i) for i, price in enumerate(shown)]
    rows += [("2019-10-01 11:00:00", "purchase", 7, 4.0, 5)]
    visits = visits_on(engine, pd.DataFrame(rows, columns=EVENTS.columns[:5]), "events")
    assert set(visits.price) == {4.0, 5.99}
    assert visits.discounted.sum() == 1  # 5.99 is the commonest price, by four to three


def test_discounts_known_at_the_view_replace_the_checkouts(engine):
    layout = {"layout": "events", "views": {"discounted": "on_sale"}}
    assert discounts(engine, EVENTS, layout) == [0, 1, 0]


def test_a_promotion_calendar_includes_its_last_day(engine, tmp_path):
    file = tmp_path / "calendar.csv"
    file.write_text(
        "sku,a,b\n7,2019-10-02,2019-10-02\n7,2019-10-01 10:00:01,2019-10-02 12:00\n8,,\n"
    )
    layout = {
        "layout": "events",
        "promotions": {"path": str(file), "item": "sku", "from": "a", "to": "b"},
    }
    assert discounts(engine, EVENTS, layout) == [0, 1, 0]


def test_tables_may_be_queries_on_nested_data(spark):
    nested = spark.createDataFrame(EVENTS).selectExpr(
        "event_time",
        "event_type",
        "user_id * 1e0 AS user_id",
        "array(struct(product_id, price)) AS items",
    )
    query = "SELECT *, inline(items) FROM {source}"
    layout = {"layout": "events", "views": {"sql": query}, "orders": {"sql": query}}
    visits = sessionize(nested, layout).orderBy("user_id").collect()
    assert [(v.user_id, v.item_id, v.bought) for v in visits] == [
        ("1", "7", 1),
        ("2", "7", 0),
        ("3", "7", 1),
    ]


@pytest.mark.parametrize(
    ("pattern", "written"),
    [
        ("%d.%m.%Y %H:%M:%S", {"sep": ";", "decimal": ",", "encoding": "utf-16"}),
        ("%m/%d/%Y %I:%M:%S %p", {"float_format": "${:,.2f}".format}),
    ],
    ids=["german", "american"],
)
def test_a_spreadsheets_log_gives_the_same_visits(engine, tmp_path, pattern, written):
    times = pd.to_datetime(EVENTS.event_time) + pd.Timedelta(days=11)
    events = EVENTS.assign(event_time=times.dt.strftime(pattern), price=EVENTS.price * 100.25)
    events.rename(columns=str.upper).to_csv(tmp_path / "log.csv", index=False, **written)
    visits = visits_on(engine, tmp_path / "log.csv", "events")
    assert list(zip(visits.viewed_at, visits.price, strict=True)) == [
        (times[row], events.price[row]) for row in (0, 2, 3)
    ]


def test_a_point_between_semicolons_may_be_for_thousands(engine, tmp_path):
    EVENTS.assign(price=["1.200", "950"] * 3).to_csv(tmp_path / "log.csv", index=False, sep=";")
    with pytest.raises(InputError, match=r"log\.csv, price holds '1\.200'.*option decimal"):
        sessionize(tmp_path / "log.csv", "events", engine=engine)


def instants(database, texts, zone, pattern=None):
    steps = Steps()
    time = parsers.instant("text", pa.string(), zone, pattern, None, steps, database)
    rows = steps.select({"value": time}, database.given(pa.table({"text": texts})))
    return [value for (value,) in database.fetch(rows)]


@pytest.mark.parametrize(
    ("text", "zone", "meant"),
    [
        ("2018-03-11 02:30:00", "UTC", "2018-03-11 02:30Z"),  # the session's own zone skips it
        ("2018-03-11 02:30:00", "America/New_York", "2018-03-11 03:30-04:00"),
        ("2018-11-04 01:30:00", "America/New_York", "2018-11-04 01:30-04:00"),
        ("2018-11-04 02:30:00", "America/New_York", "2018-11-04 02:30-05:00"),
        ("2018-04-01 01:45:00", "Australia/Lord_Howe", "2018-04-01 01:45+11:00"),
    ],
)
def test_times_around_a_change_of_the_clocks(database, text, zone, meant):
    assert instants(database, [text], zone) == [pd.Timestamp(meant).value // 1_000]


@pytest.mark.short
def test_spellings_of_one_instant(database):
    same = [
        *("2018-03-01 08:00:00", "2018-03-01T08:00:00.0", "2018-03-01T00:00:00Z"),
        *("2018-03-01 00:00:00 UTC", "2018-03-01T02:00:00+02:00", " 2018-3-1 8:00 "),
        *("2018-03-01T00:00Z", "2018-03-01 02:00+02:00"),
        *("1519862400", "1519862400000", "1519862400000000", "1519862400000000000"),
    ]
    unreadable = ["03/04/2018", "2018", "20180301", "2018-02-30 10:00:00", "soon"]
    same += ["2018-03-01 09:00:00 Asia/Tokyo", "2018-02-28 16:00:00 PST", "2018-03-01 02:00 GMT+2"]
    unreadable += [
        f"2018-03-01 10:00:00{suffix}" for suffix in (" CEST", " BST", "+25:00", " Nowhere")
    ]
    micros = instants(database, same + unreadable, "Asia/Shanghai")
    assert micros == [1519862400 * 10**6] * len(same) + [None] * len(unreadable)
    if database.name == "spark":
        micros = instants(database, ["03/04/2018"], "Asia/Shanghai", "dd/MM/yyyy")
        assert micros == [pd.Timestamp("2018-04-03", tz="Asia/Shanghai").value // 1_000]


@pytest.mark.parametrize(
    ("events", "layout", "message"),
    [
        (EVENTS, "event", "mean 'events'"),
        (EVENTS, "jd", "must be its folder"),
        (
            EVENTS.rename(columns={"user_id": "userid"}),
            "events",
            r"\[views\] has no column 'user_id'.*'userid'",
        ),
        (EVENTS.drop(columns="event_type"), "events", "event_type"),
        pytest.param(
            EVENTS.assign(price="ten"), "events", "price holds 'ten'", marks=pytest.mark.short
        ),
        (EVENTS.assign(price="1,234"), "events", "price holds '1,234'.*option decimal"),
        (EVENTS.assign(price=["$5", "¥700"] * 3), "events", "'¥700', which is not in"),
        (EVENTS.assign(event_time="noon"), "events", "'noon'.*time_format"),
        (EVENTS.assign(event_time="03/04/2018"), "events", "'03/04/2018'.*time_format"),
        (EVENTS, {"layout": "events", "views": {"time_format": "%Y-%m-%d"}}, "Spark's letters"),
        (EVENTS.assign(event_type="click"), "events", "No view"),
        (EVENTS, {"layout": "events", "views": {"chanel": "x"}}, "mean 'channel'"),
        (
            EVENTS,
            {"layout": "events", "views": {"features": {"Price": "price"}}},
            "'price' are taken",
        ),
        (EVENTS, {"layout": "events", "sessionize": {"time_zone": "Paris"}}, "not a time zone"),
        (EVENTS, {"views": {"user": "u"}}, r"(?s)views.item is required.*orders is required"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(engine, events, layout, message):
    with pytest.raises(InputError, match=message):
        sessionize(events, layout, engine=engine)


def test_a_users_own_sql_is_sparks(spark):
    layout = {"layout": "events", "views": {"where": "on_sale > 0"}}
    with pytest.raises(InputError, match=r"where.*CAST_INVALID"):
        sessionize(EVENTS, layout, engine="auto")
    with pytest.raises(InputError, match=r"\[views\] has SQL of its own. Use engine='spark'"):
        sessionize(EVENTS, layout, engine="local")
