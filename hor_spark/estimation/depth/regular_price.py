"""Find each row's regular price, from which the depth of its discount is measured.

Unless the option `price` states it, the regular price is the highest price of the row's product, or
of the whole table without `within`. A price over three times its product's geometric mean is taken
for a mistake and ignored.
"""

from functools import partial

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import Records, looked_up, sums_by_key
from hor_spark.estimation.depth.bands import Levels, scaled_dose
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.effects import DoseScale
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array

FURTHEST = np.log(3)  # a log price this far above its product's mean is taken for a mistake
# Log prices are multiplied by a scale and rounded, since keyed sums take integers.
_FINE = 2.0**40  # the scale for maxima, which cannot overflow
_COARSE = 2.0**6  # the scale for sums of squares, which could
_NO_PRICE = -1e3  # replaces a mistaken log price; it is below any real one


def known_levels(rows: PackedRows, scale: DoseScale, options: FitOptions) -> Levels:
    """Return the function that gives each row's dose x, where every row's treatment is known.

    For a price, x is log(price/regular price). For any other dose, it is the treatment itself.
    """
    if not scale.of_price:
        return partial(scaled_dose, 1.0)
    if options.price is not None:
        return _below_stated
    blocks = rows.all.blocks
    column, keys, means = product_column(rows, len(options.within))
    plausible_prices = partial(_plausible_prices, column, blocks.share((keys, means)))
    _, highest = sums_by_key(blocks, rows.total, plausible_prices, how=np.maximum)
    return partial(_below_highest, column, blocks.share((keys, highest[:, 0] / _FINE)))


def product_column(rows: PackedRows, columns: int) -> tuple[int | None, Array, Array]:
    """Return which `within` column identifies products, its keys, and their mean log prices.

    That is the first column, unless log prices vary less than half as much within the values of
    another. Without `within`, the column is None and all rows are one product.
    """
    candidates = []
    squared_deviations = []
    for column in range(columns) or [None]:
        keys, sums = sums_by_key(rows.all.blocks, rows.total, partial(_powers, column))
        size, total, squares = sums.T.astype(float)
        candidates.append((column, keys, total / size / _COARSE))
        squared_deviations.append((squares - total**2 / size).sum())
    steadiest = int(np.argmin(squared_deviations))
    return candidates[steadiest if squared_deviations[steadiest] < squared_deviations[0] / 2 else 0]


def product_keys(column: int | None, block: Block) -> Array:
    if column is None:
        return np.zeros(len(block), np.uint64)
    return block["groups"][column]


def _look_up(table: Shared, wanted: Array) -> Array:
    keys, values = table.value
    return looked_up(keys, values, wanted, np.nan)


def _powers(column: int | None, block: Block) -> Records:
    """Return each row's product key, and its scaled log price to the powers 0, 1 and 2.

    The powers are [row, 3], and are multiplied by the row's `count` if the block has one.
    """
    powers = np.rint(block["dose"] * _COARSE).astype(np.int64)[:, None] ** np.arange(3)
    keys = product_keys(column, block)
    return keys, powers if "count" not in block else powers * block["count"][:, None]


def _plausible_prices(column: int | None, means: Shared, block: Block) -> Records:
    """Return each row's product key and scaled log price, with `_NO_PRICE` for a mistaken one."""
    keys = product_keys(column, block)
    dose = block["dose"]
    plausible = np.where(dose < _look_up(means, keys) + FURTHEST, dose, _NO_PRICE)
    return keys, np.rint(plausible * _FINE).astype(np.int64)[:, None]


def _below_highest(column: int | None, highest: Shared, block: Block) -> Array:
    """Return each row's log price minus the highest log price of its product."""
    return block["dose"] - _look_up(highest, product_keys(column, block))


def _below_stated(block: Block) -> Array:
    """Return each row's log price minus the log of its stated regular price; NaN without one."""
    regular = block["amounts"][0].astype(np.float64)
    usable = (regular > 0) & (regular < np.inf)
    return block["dose"] - np.log(np.where(usable, regular, np.nan))
