"""Returns from receipts, against the method written out in loops and stores with a known truth."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pytest

from hor_spark import RobustHORTree, run, sessionize
from hor_spark.engine.keys import Purpose, column_keys, uniform
from hor_spark.results import from_json
from hor_spark.simulate.households import plain_calendar
from scripts.studies import receipts
from tests.samples import drawn

SMALL = receipts.Grocer(calendar=partial(plain_calendar, categories=24, products=5))


def store_of(grocer):
    return drawn(lambda rng: receipts.draw(grocer, rng))


def decision_of(summary):
    return summary["decision"]["action"], summary["decision"]["reason"]


def lagged(series, lag):
    return np.pad(series, [(0, 0), (0, 0), (lag, 0)])[..., : series.shape[-1]]


def centred(series):
    return series - series.mean(axis=-1, keepdims=True)


def equations(lines):
    """One category's A, b and exposed sales for its own table and its buyers', line by line."""
    products = sorted(set(lines["product"]))
    own, buyers = np.zeros((2, 3, len(products), 4, 39))  # markdown, sales and exposed sales
    counts = np.zeros((2, len(products), 4, 39))
    later = list(lines[lines.week >= 0].itertuples())
    for line in later:
        at = products.index(line.product), line.fold, line.week
        own[:2, *at] += line.discount, line.total + line.discount
        counts[:, *at] += line.discount > 0, 1
    others = counts.sum(axis=2, keepdims=True) - counts
    x = np.ma.masked_array(others[0] / np.maximum(others[1], 1), others[1] == 0)
    w = centred(x).filled(0)
    habits = lines[lines.week < 0].groupby("household")["product"].value_counts(normalize=True)
    habits = {household: shares[household] for household, shares in habits.groupby(level=0)}
    for line in later:
        index = products.index(line.product)
        exposed = w[index, line.fold] * line.total * (line.discount == 0)
        own[2, index, line.fold] += exposed
        for product, share in habits.get(line.household, {}).items():
            at = products.index(product), line.fold
            buyers[0, *at, line.week] += share * line.discount
            buyers[1, *at, line.week] += share * (line.total + line.discount)
            buyers[2, *at] += share * exposed
    sums = []
    for markdown, sales, exposed in (own, buyers):
        shares = sales.sum(axis=-1, keepdims=True)
        z = w - (w * shares).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-12)
        terms = [*(lagged(centred(markdown), k) for k in range(9)), centred(sales), exposed]
        sums.append([[(centred(lagged(z, lag)) * own).sum() for own in terms] for lag in range(9)])
    by_product = own.sum(axis=(2, 3))
    return np.array(sums), np.array(
        [by_product[0] @ by_product[1] / by_product[1].sum(), by_product[0].sum()]
    )


def by_hand(store):
    lines = store.receipts.to_pandas(date_as_object=False)
    lines["week"] = (lines.date - lines.date.min()).dt.days // 7 - 13
    keys = column_keys(pa.table({"id": lines.household.astype(str)}), ["id"])
    lines["fold"] = (uniform(keys, 0, Purpose.WITNESS) * 4).astype(int)
    by_category = [equations(own) for _, own in lines.groupby(lines["product"] // 5)]
    (own, buyers), (weighted, markdown) = map(sum, zip(*by_category, strict=True))
    gamma, theta = (np.linalg.solve(sums[:, :9], sums[:, 9]) for sums in (own, buyers))
    theta *= (1 + buyers[0, 0] / buyers[0, 10] / (own[0, 0] / own[0, 10])) / 2
    switched = (1 - weighted / markdown) * (gamma[0] - theta[0])
    return [theta[0] + switched, switched, -theta[1:].sum(), theta.sum()]


def test_the_returns_are_those_by_hand(engine):
    store = store_of(replace(SMALL, households=150))
    returns = receipts.fit(store, engine=engine, max_depth=0).summary()["net"]
    estimates = [figure["estimate"] for figure in returns.values()]
    assert estimates == pytest.approx(by_hand(store), rel=1e-6)


@pytest.fixture(scope="module")
def two_segments(tmp_path_factory):
    store = store_of(replace(SMALL, behaviour=receipts.TWO_SEGMENTS.behaviour))
    pipeline = receipts.pipeline(store, tmp_path_factory.mktemp("receipts"))
    return store, pipeline, run(pipeline, engine="local")


def test_those_who_switch_are_told_from_those_who_use_more(two_segments):
    store, _, model = two_segments
    model = from_json(model.to_json().encode(), "a copy")
    others, members = model.summary()["segments"]
    assert (others["rule"], decision_of(others)[0]) == ("member <= 0", "do not treat")
    assert decision_of(members)[0] == "treat"
    for segment, is_member in ((others, False), (members, True)):
        net, decision = segment["net"]["net"], segment["decision"]
        error = abs(net["estimate"] - store.returns(is_member)["net"])
        assert error < 0.8 * (net["ci_high"] - net["ci_low"])
    assert [own["share"] for own in model.policy()["segments"]] == [0, 1]
    assert model.policy(margin=0.3)["total"]["rows"] == 0
    decision, net = model.summary()["decision"], model.summary()["net"]["net"]
    for key in net:
        assert decision["gain"][key] == pytest.approx(decision["cost"] * (net[key] - 1))


def test_the_waterfall_adds_up_with_what_was_borrowed(two_segments):
    *steps, gain = two_segments[2].plot("net").axes[0].patches
    assert len(steps) == 4
    assert sum(bar.get_width() for bar in steps) == pytest.approx(gain.get_width())


def test_a_folder_of_visits_keeps_its_receipts_and_a_table_does_not(two_segments, tmp_path):
    _, pipeline, model = two_segments
    table = sessionize(pipeline["source"], pipeline, engine="local", output=tmp_path / "visits")
    assert RobustHORTree().fit(tmp_path / "visits").model_id == model.model_id
    alone = RobustHORTree(max_depth=0).fit(table).summary()
    assert decision_of(alone) == ("cannot tell", "receipts_missing")
    assert "policy" in model.evaluate(table)["left_out"]
    assert model.policy(table)["total"] == model.policy()["total"]


def test_buying_ahead_is_borrowed():
    store = store_of(replace(SMALL, behaviour=receipts.BUYING_AHEAD.behaviour))
    summary = receipts.fit(
        store, engine="local", max_depth=0, effect="profit", price="price"
    ).summary()
    borrowed = summary["net"]["borrowed"]
    assert borrowed["ci_low"] < store.returns()["borrowed"] < borrowed["ci_high"]
    assert decision_of(summary) == ("do not treat", None)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"calendar": receipts.in_its_own_peaks}, "demand_leads"),
        ({"calendar": receipts.rota}, "weak_receipts"),
        ({"behaviour": replace(receipts.USING_MORE.behaviour, loyalty=0)}, "weak_receipts"),
        ({"calendar": partial(plain_calendar, weeks=24, categories=24)}, "short_receipts"),
    ],
    ids=["peaks", "rota", "no loyalty", "24 weeks"],
)
def test_receipts_that_cannot_show_the_net_get_no_treat(changes, reason):
    store = store_of(replace(receipts.USING_MORE, households=200, **changes))
    summary = receipts.fit(store, engine="local", max_depth=0).summary()
    assert decision_of(summary) == ("cannot tell", reason)


@pytest.mark.parametrize(
    ("margin", "decision"), [(None, ("cannot tell", "no_market")), (0.3, ("do not treat", None))]
)
def test_without_categories_only_a_loss_stands(two_segments, margin, decision):
    pipeline = {key: table for key, table in two_segments[1].items() if key != "items"}
    summary = run(pipeline, engine="local", max_depth=0, margin=margin).summary()
    assert decision_of(summary) == decision and summary["net"]["net"] is None


@pytest.mark.parametrize("options", [{"effect": "elasticity"}, {"trees": 5}])
def test_elasticities_and_forests_are_net_too(options):
    store = store_of(replace(SMALL, behaviour=receipts.BUYING_AHEAD.behaviour, households=200))
    options = {"engine": "local", "max_depth": 0} | options
    net, gross = (receipts.fit(store, market=market, **options) for market in (None, ""))
    assert decision_of(net.summary())[0] == "do not treat" != decision_of(gross.summary())[0]
