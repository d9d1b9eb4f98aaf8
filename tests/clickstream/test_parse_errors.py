"""A value that cannot be parsed is reported with its file and line."""

import pytest

from hor_spark import InputError, sessionize

KEYS = {"user": "user", "item": "item"}
MAPPING = {
    "views": {"path": "views.csv", "time": "time", **KEYS},
    "orders": {"path": "orders.csv", "time": "time", "original_price": "price", **KEYS}
    | {"final_price": "price"},
    "items": {"path": "items.csv", "item": "item", "price": "price"},
}


@pytest.mark.parametrize("table", ["orders", "items"])
@pytest.mark.parametrize("value", ["ask", "it holds 'é'"])
def test_the_error_names_the_line(tmp_path, table, value):
    for name in MAPPING:
        prices = ["5", value if name == table else "6"]
        rows = [f"u,p{n},2018-03-01 10:00:00,{price}\n" for n, price in enumerate(prices)]
        (tmp_path / f"{name}.csv").write_text("".join(["user,item,time,price\n", *rows]), "utf-8")
    with pytest.raises(InputError) as raised:
        sessionize(tmp_path, MAPPING, engine="local")
    message, _, location = str(raised.value).partition(" The value is in ")
    assert f"price holds '{value}', which is not a number" in message
    assert message.startswith(f"[{table}] In ") and message.endswith("convert it by sql.")
    assert f"{table}.csv" in location and "line 3" in location
