"""What each row sold and what its discount took off, where the treatment is a depth or a price."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.estimation.depth.band_sums import price_and_cost
from hor_spark.estimation.depth.bands import Levels
from hor_spark.estimation.rows import MoneyBounds, PackedRows
from hor_spark.model.amounts import DOSE_AMOUNTS
from hor_spark.model.effects import DoseScale
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import COST, PAID, REGULAR, UNITS

_KINDS = (UNITS, REGULAR, PAID, COST)


def is_discount(options: FitOptions, rows: PackedRows) -> bool:
    """Return whether the dose is known to be a price, or a share off a stated price."""
    assert options.estimand.dose
    is_share = options.price is not None and max(map(abs, rows.extremes["dose"])) <= 1
    return options.estimand.dose.of_price or is_share


def as_priced(options: FitOptions) -> FitOptions:
    """Return the options under which the `money` of a dose is valued."""
    return options.model_copy(update=DOSE_AMOUNTS)


@dataclass(frozen=True)
class _DoseMoney:
    """Adds the column `money`. A missing price or cost is the usual one."""

    scale: DoseScale
    levels: Levels
    amounts: tuple[str, ...]  # the names of the block's `amounts`
    shows_prices: bool  # the dose is the logarithm of the price offered
    usual_price: float = np.nan
    cost_share: float = np.nan

    def _prices(self, block: Block) -> tuple[Array, Array, Array]:
        """Return each row's depth, regular price and unit cost."""
        level = np.nan_to_num(self.levels(block))
        unstated = np.exp(block["dose"] - level) if self.shows_prices else np.ones(len(block))
        regular, cost = price_and_cost(self.amounts, block, unstated)
        is_price = np.isfinite(regular) & (regular > 0)
        regular = np.where(is_price, regular, unstated if self.shows_prices else self.usual_price)
        return (
            self.scale.depth(level),
            regular,
            np.where(np.isfinite(cost), cost, regular * self.cost_share),
        )

    def _known_sums(self, block: Block) -> Array:
        _, regular, cost = (own[block.bought] for own in self._prices(block))
        is_priced, is_costed = np.isfinite(regular), np.isfinite(regular + cost)
        return np.array(
            [
                regular[is_priced].sum(),
                cost[is_costed].sum(),
                is_priced.sum(),
                regular[is_costed].sum(),
            ]
        )

    def with_usual_amounts(self, blocks: Blocks) -> Self:
        sums = np.sum(blocks.gather(self._known_sums), axis=0)
        # Rounded, so that the order of the blocks cannot matter.
        price, cost_share = (float(f"{own:.6g}") for own in divide(sums[:2], sums[2:], 1.0))
        return replace(self, usual_price=price, cost_share=cost_share)

    def __call__(self, block: Block) -> Block:
        depth, regular, cost = self._prices(block)
        per_unit = np.array([np.ones(len(block)), regular, regular * (1 - depth), cost])
        return block.with_columns(money=per_unit * block["outcome"])


def with_dose_money(rows: PackedRows, options: FitOptions, levels: Levels) -> PackedRows:
    """Write each row's `money` into the blocks. Without prices, a unit's regular price is 1."""
    scale, blocks = options.estimand.dose, rows.all.blocks
    assert scale
    shows_prices = scale.of_price and not options.unbought
    money = _DoseMoney(scale, levels, tuple(options.amounts), shows_prices)
    blocks.rewrite(money.with_usual_amounts(blocks))
    largest = np.max(blocks.gather(_largest_money), axis=0)
    largest = np.where(largest > 0, largest, 1.0)
    return replace(rows, money=MoneyBounds(_KINDS, tuple(largest.tolist()), 1.0))


def _largest_money(block: Block) -> Array:
    return np.abs(block["money"]).max(axis=1)
