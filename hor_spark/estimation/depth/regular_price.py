"""The regular price, from which a known price's depth is measured.

Unless `price` states it, it is the highest of the row's product, or of the table without `within`.
A price over three times its product's mean is taken for a mistake, and not for the regular one.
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

_FURTHEST = np.log(3)
# Log prices are whole multiples of one over these: for the highest, and for sums of squares.
_FINE, _COARSE = 2.0**40, 2.0**6
_NO_PRICE = -1e3


def known_levels(rows: PackedRows, scale: DoseScale, options: FitOptions) -> Levels:
    """Return x for doses that every row has."""
    if not scale.of_price:
        return partial(scaled_dose, 1.0)
    if options.price is not None:
        return _below_stated
    blocks = rows.all.blocks
    column, keys, means = _products(rows, len(options.within))
    believed = partial(_believed_prices, column, blocks.share((keys, means)))
    _, highest = sums_by_key(blocks, rows.total, believed, how=np.maximum)
    return partial(_below_highest, column, blocks.share((keys, highest[:, 0] / _FINE)))


def _products(rows: PackedRows, columns: int) -> tuple[int | None, Array, Array]:
    """Return the `within` column that names products, its keys, and their mean log prices.

    That is the first, unless prices vary less than half as much inside the second's values.
    """
    found, scatters = [], []
    for column in range(columns) or [None]:
        keys, sums = sums_by_key(rows.all.blocks, rows.total, partial(_powers, column))
        size, total, squares = sums.T.astype(float)
        found.append((column, keys, total / size / _COARSE))
        scatters.append((squares - total**2 / size).sum())
    return found[-1 if scatters[-1] < scatters[0] / 2 else 0]


def _keys(column: int | None, block: Block) -> Array:
    if column is None:
        return np.zeros(len(block), np.uint64)
    return block["period" if column else "group"]


def _of_keys(table: Shared, wanted: Array) -> Array:
    keys, values = table.value
    return looked_up(keys, values, wanted, np.nan)


def _powers(column: int | None, block: Block) -> Records:
    powers = np.rint(block["dose"] * _COARSE).astype(np.int64)[:, None] ** np.arange(3)
    return _keys(column, block), powers if "count" not in block else powers * block["count"][
        :, None
    ]


def _believed_prices(column: int | None, means: Shared, block: Block) -> Records:
    keys, dose = _keys(column, block), block["dose"]
    believed = np.where(dose < _of_keys(means, keys) + _FURTHEST, dose, _NO_PRICE)
    return keys, np.rint(believed * _FINE).astype(np.int64)[:, None]


def _below_highest(column: int | None, highest: Shared, block: Block) -> Array:
    return block["dose"] - _of_keys(highest, _keys(column, block))


def _below_stated(block: Block) -> Array:
    regular = block["amounts"][0].astype(np.float64)
    usable = (regular > 0) & (regular < np.inf)
    return block["dose"] - np.log(np.where(usable, regular, np.nan))
