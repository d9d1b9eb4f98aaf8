"""The effects of a treatment that is a number: its slope, and a price's elasticity."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.effects.poisson import Poisson

if TYPE_CHECKING:
    from hor_spark.options import FitOptions


@dataclass(frozen=True)
class OfDose(Poisson):
    """The rate is exp(ψx) times that at x = 0. The arm axis only parts low doses from high ones."""

    is_dosed = True
    of_price: ClassVar[bool]  # x is log(price offered/regular price), and not the treatment itself

    @abstractmethod
    def depth(self, x: Array) -> Array:
        """Return the dose as people say it: for a price, the share off the regular one."""

    @abstractmethod
    def level(self, depth: Array) -> Array:
        """Return the x of that depth."""

    def conflicts(self, options: "FitOptions") -> list[str]:
        found = super().conflicts(options)
        if options.confounders:
            found.append(
                f"confounders weight arms, and this {self.label} has none. Name the columns that "
                "drove the treatment under within."
            )
        if options.paid_price is not None and options.price is None:
            found.append(f"paid_price has no part in this {self.label}. Costs need price.")
        if options.unit_cost is not None and options.price is None and not self.of_price:
            found.append("The best depth needs price, the regular one, beside unit_cost.")
        if options.depth and not self.of_price:
            found.append("depth is for an elasticity. A slope is that of the treatment itself.")
        by_arm = isinstance(options.paid_price, dict)
        if by_arm or options.contact_cost is not None or options.quantity is not None:
            found.append(
                f"contact_cost, quantity and prices by arm need arms, and this {self.label} has "
                "none. Make the units sold its outcome, or store the depths as text."
            )
        if options.control is not None:
            found.append(f"control names an arm, and this {self.label} has none.")
        return found

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells)[..., None] * [0.5, 0.5]


@dataclass(frozen=True)
class Slope(OfDose):
    """The rate's factor for one more unit of the treatment."""

    name = "slope"
    is_ratio = True
    of_price = False

    def defaults(self) -> dict[str, object]:
        return super().defaults() | {"min_ratio": 1.0}  # any other would depend on the unit

    def depth(self, x: Array) -> Array:
        return x

    def level(self, depth: Array) -> Array:
        return depth


@dataclass(frozen=True)
class Elasticity(OfDose):
    """d log rate / d log price."""

    name = "elasticity"
    is_ratio = False
    of_price = True
    takes_prices = True

    def depth(self, x: Array) -> Array:
        return -np.expm1(x)

    def level(self, depth: Array) -> Array:
        return np.log1p(-np.minimum(depth, 0.999))
