"""Making and writing a price list, for the command `policy`."""

import numpy as np
import pyarrow as pa

from hor_spark.apply.depth_policy import PriceList, price_list
from hor_spark.apply.policy_request import PolicyRequest
from hor_spark.io.storage.output_overlap import require_outside
from hor_spark.io.storage.paths import table_name, without_secrets
from hor_spark.io.tables.formats.registry import CSV, format_of
from hor_spark.io.tables.opening import to_spark
from hor_spark.io.tables.writers import FOR_SPREADSHEETS, check_table_output, write_table
from hor_spark.progress import log

_MONEY = ("markdown_cost", "net_gain", "net_gain_low", "net_gain_high")
_PRICES = ("regular_price", "unit_cost", "new_price")


def listed_prices(
    request: PolicyRequest, source: str, by: str, output: str | None, table_format: str | None
) -> PriceList:
    """Return the price list for `source`, and write it to any `output`."""
    if output:  # before the long work
        check_table_output(output, "prices", source, table_format)
        require_outside([source], output, are_files=bool(format_of(output)))
    prices = price_list(request, source, by)
    if output:
        rows = _in_cents(prices.rows) if format_of(output) is CSV else prices.rows
        if table_name(output):
            from hor_spark.spark.session import get_spark

            rows = to_spark(get_spark(), rows)
        write_table(rows, output, "prices", table_format)
        log.info("Wrote %s", without_secrets(output))
    return prices


def _in_cents(prices: pa.Table) -> pa.Table:
    """Round the money for a spreadsheet. Prices under 1.00 keep four decimals."""
    for index, name in enumerate(prices.column_names):
        if name in (*_MONEY, *_PRICES):
            values = prices[name].to_numpy()
            is_small = (prices["regular_price"].to_numpy() < 1) & (name in _PRICES)
            rounded = np.where(is_small, values.round(4), values.round(2)) + 0.0
            prices = prices.set_column(index, name, pa.array(rounded, from_pandas=True))
    return prices.replace_schema_metadata({FOR_SPREADSHEETS: ""})
