"""`init` fills in what a name settles, marks the rest, and nothing runs on a mark."""

import tomllib

import pandas as pd
import pytest

from hor_spark.pipeline.config import TO_FILL
from tests.clickstream.test_receipt_rules import receipts


@pytest.fixture
def starter(cli):
    def of(path):
        status, text, errors = cli("init", path)
        assert status == 0, errors
        return tomllib.loads(text), text

    return of


def test_a_folder_of_known_names_runs_as_printed(tmp_path, cli, starter):
    (folder := tmp_path / "shop").mkdir()
    names = {"user": "Customer ID", "item": "SKU", "time": "Order Date", "total": "Line Total"}
    table = receipts().rename(columns=names)
    table[:700].to_csv(folder / "sales_2024-01.csv", index=False, sep=";")
    table[700:].to_csv(folder / "sales_2024-02.csv", index=False, sep=";")
    products = {"SKU": range(5), "Category": list("aabbb"), "Price": [1, 2, 3, 4, 5]}
    pd.DataFrame(products).to_parquet(folder / "products.parquet")
    people = {"Customer ID": range(60), "Email": [f"{i}@a.test" for i in range(60)], "Tier": 1}
    pd.DataFrame(people).assign(Tier=[0, 1] * 30).to_csv(folder / "customers.csv", index=False)
    (folder / "README.md").write_text("notes")
    pipeline, text = starter(folder)
    assert pipeline["orders"].items() >= (names | {"path": "sales_*.csv"}).items()
    assert pipeline["items"]["category"] == "Category"
    assert pipeline["users"]["features"] == {"tier": "Tier"}
    (tmp_path / "shop.toml").write_text(text)
    status, printed, errors = cli(
        "sessionize",
        folder,
        "--layout",
        tmp_path / "shop.toml",
        "--output",
        tmp_path / "visits",
        "--engine",
        "local",
    )
    assert status == 0 and "1,500" in printed, errors


def test_what_a_name_leaves_open_is_marked_and_refused(tmp_path, cli, starter):
    table = receipts().rename(columns={"user": "who", "total": "Price"})
    table.assign(discount=0.25 * (table.discount > 0)).to_csv(tmp_path / "till.csv", index=False)
    pipeline, text = starter(tmp_path / "till.csv")
    assert [key for key, column in pipeline["orders"].items() if column == TO_FILL] == [
        "user",
        "total",
        "discount",
    ]
    (tmp_path / "till.toml").write_text(text)
    status, _, errors = cli("run", tmp_path / "till.toml")
    assert status == 2 and "'orders.user', 'orders.total', 'orders.discount'" in errors


def test_a_log_of_events_gets_its_layout_or_two_filters(tmp_path, starter):
    log = pd.DataFrame({"event_time": ["2024-01-01"] * 2, "event_type": ["view", "purchase"]})
    log = log.assign(product_id=1, price=2.5, user_id=3)
    log.to_csv(tmp_path / "events.csv", index=False)
    assert starter(tmp_path / "events.csv")[0]["layout"] == "events"
    log.rename(columns={"product_id": "sku"}).to_csv(tmp_path / "events.csv", index=False)
    pipeline, text = starter(tmp_path / "events.csv")
    assert pipeline["views"]["where"] == pipeline["orders"]["where"] == TO_FILL
    assert "'purchase', 'view'" in text


@pytest.mark.parametrize(
    "command", ["run", "fit", "sessionize --output out", "sessionize --layout events --output out"]
)
def test_a_command_that_is_given_receipts_points_to_it(tmp_path, cli, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    receipts().to_csv("till.csv", index=False)
    engine = [] if command == "fit" else ["--engine", "local"]
    status, _, errors = cli(*command.split(), *engine, "till.csv")
    assert status == 2 and "hor-spark init PATH" in errors
