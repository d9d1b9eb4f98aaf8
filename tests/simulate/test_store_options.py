"""The options of a shelf store are refused where they have no meaning."""

import pytest

from hor_spark.errors import InputError
from hor_spark.options import StoreOptions
from hor_spark.simulate.shelf import sale_days


@pytest.mark.parametrize("per", [None, "visit", "product"])
@pytest.mark.parametrize("name", StoreOptions.SHELF_ONLY)
def test_a_shelf_option_needs_a_shelf_store(name, per):
    default = StoreOptions.model_fields[name].default
    with pytest.raises(InputError, match=f"{name}.* only be set with discount_per='shelf'"):
        StoreOptions.parse({name: default, "discount_per": per})


@pytest.mark.parametrize(
    ("name", "value"),
    [("depths", "0"), ("depths", "0.1,1"), ("depths", ""), ("sale_days", 31), ("coupon_share", 2)],
)
def test_a_value_out_of_range_is_refused(name, value):
    with pytest.raises(InputError, match=f"{name}.* is not valid"):
        StoreOptions.parse({"discount_per": "shelf", name: value})


def test_a_sale_day_cannot_raise_a_chance_above_one():
    keen = {"base_rate": 0.3, "odds_ratios": "1,3"}  # 0.5625 at a discount
    with pytest.raises(InputError, match=r"already 0\.56"):
        StoreOptions.parse(keen | {"discount_per": "shelf"})
    StoreOptions.parse(keen | {"discount_per": "shelf", "sale_days": 0})
    StoreOptions.parse(keen)


@pytest.mark.parametrize("count", [0, 3, 30])
def test_the_month_has_as_many_sale_days_as_asked(count):
    days = sale_days(StoreOptions(discount_per="shelf", sale_days=count))
    assert len(set(days)) == count
    assert set(days) <= set(range(31))
