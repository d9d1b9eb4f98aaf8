"""A policy's list adds up to its totals, and is the same on both engines and in three databases."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hor_spark import HORForest, HORTree, InputError
from hor_spark.io.tables.opening import to_spark
from scripts.studies.policies import OPTIONS, Shop
from tests.policy.test_depths import ROLES, SHELF
from tests.samples import report

_RNG = np.random.default_rng(1)
_SHOP = Shop.draw(_RNG, 40_000)
OLD = _SHOP.sample(_RNG)[0]
CUSTOMERS = OLD[["category", "member", "age"]][:5_000].assign(ID=np.arange(5_000) * 7)
LISTED = ["hor_offer", "hor_rank", "hor_control"]


@pytest.fixture(scope="module")
def tree():
    return HORTree(**OPTIONS | {"features": list(CUSTOMERS)[:3]}, effect="profit").fit(OLD)


@pytest.fixture(scope="module")
def cases(tree):
    depths = HORTree(**ROLES).fit(SHELF).policy(SHELF, budget=6e4, control_share=0.2)
    unseen = SHELF.assign(cost=SHELF.cost.mask(SHELF.week == 3) * (1 + (SHELF.week == 4) / 9))
    return {
        "arms": (tree.policy(CUSTOMERS, budget=700, control_share=0.1), CUSTOMERS, LISTED),
        "depths": (depths, unseen, [*LISTED, "hor_discount", "hor_price"]),
    }


@pytest.mark.parametrize("control_share", [0, 0.1])
@pytest.mark.parametrize("budget", [300, 700, 2_000, None])
def test_the_list_adds_up_to_the_policys_rows_and_cost(tree, budget, control_share):
    policy = tree.policy(CUSTOMERS, budget, control_share=control_share)
    rows = policy.transform(CUSTOMERS)
    counts = rows.groupby(["hor_segment", "hor_offer"]).size()
    assert counts.to_dict() == {
        (s["id"], s["arm"]): s["rows"] for s in policy["segments"] if s["arm"]
    }
    cost = tree.segments().set_index(["id", "arm"]).cost[counts.index] @ counts
    assert cost == pytest.approx(policy["total"]["cost"]) and cost <= (budget or np.inf)
    assert budget in (None, 2_000) or cost > 0.99 * budget
    chosen = rows.hor_offer.notna() | rows.hor_control
    assert sorted(rows.hor_rank) == list(range(1, len(rows) + 1))
    assert rows.hor_rank[chosen].max() == chosen.sum()
    assert rows.hor_control.sum() == policy.get("control_rows", 0)
    assert rows.hor_control[chosen].mean() == pytest.approx(control_share, abs=0.04)
    assert not (rows.hor_control & rows.hor_offer.notna()).any()


def test_a_rows_offer_follows_from_its_id_alone(cases):
    policy = cases["arms"][0]
    rows = policy.transform(CUSTOMERS)
    shuffled = policy.transform(CUSTOMERS.sample(frac=1, random_state=0)).sort_index()
    pd.testing.assert_frame_equal(shuffled, rows)
    for some in (
        CUSTOMERS[:900],
        CUSTOMERS[:900].astype({"ID": float}),
        CUSTOMERS[:900].astype({"ID": str}),
    ):
        pd.testing.assert_frame_equal(policy.transform(some)[LISTED[::2]], rows[LISTED[::2]][:900])


def test_another_seed_draws_another_control_group(tree):
    first, second = (
        tree.policy(control_share=0.5, seed=seed).transform(CUSTOMERS) for seed in (0, 1)
    )
    chosen = first.hor_offer.notna() | first.hor_control
    assert (first.hor_control == second.hor_control)[chosen].mean() == pytest.approx(0.5, abs=0.05)


def in_order(rows, names):
    return [tuple(row[name] for name in names) for row in sorted(rows, key=lambda row: row["n"])]


@pytest.mark.parametrize("case", ["arms", "depths"])
@pytest.mark.parametrize("dialect", ["duckdb", "postgresql", "spark"])
def test_sql_and_spark_give_the_same_rows(cases, case, dialect, request):
    policy, frame, names = cases[case]
    table = pa.Table.from_pandas(frame.assign(n=np.arange(len(frame))), preserve_index=False)
    expected = in_order(policy.transform(table).to_pylist(), names)
    columns = [f"{policy.to_sql(dialect, name)} AS {name}" for name in names]
    query = f"SELECT n, {', '.join(columns)} FROM given"
    if dialect == "spark":
        given = to_spark(request.getfixturevalue("spark"), table).repartition(3)
        scored = policy.transform(given)
        assert scored.columns == policy.transform(table).column_names
        assert in_order(scored.collect(), names) == expected
        rows = given.selectExpr("n", *columns).collect()
    elif dialect == "duckdb":
        with duckdb.connect() as link:
            rows = link.register("given", table).sql(query).to_arrow_table().to_pylist()
    else:
        link, types = request.getfixturevalue("postgresql"), {"int64": "int8", "double": "float8"}
        fields = (f'"{own.name}" {types.get(str(own.type), "text")}' for own in table.schema)
        link.execute(f"DROP TABLE IF EXISTS given; CREATE TABLE given ({', '.join(fields)})")
        with link.cursor().copy("COPY given FROM STDIN") as copy:
            for row in table.to_pylist():
                copy.write_row(list(row.values()))
        rows = [dict(zip(["n", *names], row, strict=True)) for row in link.execute(query)]
    assert in_order(rows, names) == expected


def test_a_file_in_many_batches_is_ranked_as_a_whole(tree, cli, tmp_path):
    many = pd.concat([CUSTOMERS] * 4).assign(ID=np.arange(20_000)).reset_index(drop=True)
    (source := tmp_path / "customers").mkdir()
    for part in range(4):
        many[5_000 * part :][:5_000].to_csv(source / f"{part}.csv", index=False)
    tree.save(tmp_path / "model.json")
    limits = "--budget", 3_000, "--control-share", 0.1
    assert (
        cli("policy", tmp_path / "model.json", source, *limits, "--output", tmp_path / "list.csv")[
            0
        ]
        == 0
    )
    written = pd.read_csv(tmp_path / "list.csv", dtype={"hor_offer": str})
    expected = tree.policy(many, 3_000, control_share=0.1).transform(many)
    pd.testing.assert_frame_equal(written[LISTED], expected[LISTED], check_dtype=False)


def test_without_an_id_rows_are_drawn_by_position_and_sql_says_so(tree):
    policy = tree.policy(nameless := CUSTOMERS.drop(columns="ID"), budget=700)
    assert "drawn by position" in str(policy)
    assert policy.transform(nameless).hor_offer.count() == pytest.approx(
        policy["total"]["rows"], rel=0.1
    )
    with pytest.raises(InputError, match="Set id"):
        policy.to_sql()


def test_a_campaign_with_a_control_group_is_the_next_experiment(tree):
    """Older customers buy more, and the offer adds 10 points."""
    rows = tree.policy(CUSTOMERS, control_share=0.3).transform(CUSTOMERS)
    rows = rows[rows.hor_offer.notna() | rows.hor_control]
    rows = rows[["age"]].assign(
        sent=~rows.hor_control, spend=rows.age / 200 + 0.1 * ~rows.hor_control
    )
    summary = (
        HORTree(treatment="sent", outcome="spend", features="age", effect="difference")
        .fit(rows)
        .summary()
    )
    assert summary["overall"][0]["estimate"] == pytest.approx(0.1, abs=0.01)
    assert not summary["balance"]["predicts_arm"]


def test_a_forests_headline_is_its_policys():
    forest = HORForest(
        **OPTIONS | {"features": list(CUSTOMERS)[:3]}, effect="profit", trees=20
    ).fit(OLD)
    policy, advice = forest.policy(), forest.summary()["advice"]
    assert advice["by_rows"] and advice["total"] == policy["total"]
    gain = policy["total"]["gain"]["estimate"]
    assert f"raise profit by {float(f'{gain:.3g}'):,.0f}" in report(forest)
    listed = forest.policy(CUSTOMERS, budget=700)
    assert listed.transform(CUSTOMERS).hor_offer.count() == listed["total"]["rows"]


def test_a_tables_own_costs_of_contact_count_against_the_budget():
    options = OPTIONS | {"features": list(CUSTOMERS)[:3], "contact_cost": "postage"}
    model = HORTree(**options, effect="profit").fit(OLD.assign(postage=0.05))
    cheap, dear = (model.policy(CUSTOMERS.assign(postage=own), budget=500) for own in (0.05, 0.25))
    as_number = model.policy(CUSTOMERS, budget=500, contact_cost=0.25)["total"]
    assert dear["total"]["rows"] == as_number["rows"] < cheap["total"]["rows"]
    assert dear["total"]["gain"]["estimate"] == pytest.approx(as_number["gain"]["estimate"])


def test_rows_that_share_one_id_are_said_to_be_drawn_together(tree):
    policy = tree.policy(alike := CUSTOMERS.assign(ID=None).astype({"ID": str}), budget=300)
    assert "Many records share one id" in str(policy)
    assert policy.transform(alike).hor_offer.count() == policy["total"]["rows"]
