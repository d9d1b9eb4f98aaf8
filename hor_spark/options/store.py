"""The options of a simulated store."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hor_spark.errors import InputError
from hor_spark.options.base import Declared, Listed, option

Trait = Literal["none", "product_type", "price", "plus", "purchase_power", "gender"]
Ratio = Annotated[float, Field(gt=0)]


class StoreOptions(Declared):
    """Options of `simulate`."""

    clicks: int = option(1_000_000, "Rows of the click file.", ge=100, le=10**12)
    base_rate: float = option(0.05, "A shopper's chance to buy without a discount.", gt=0, lt=1)
    discount_share: float = option(
        0.3, "Chance of a discount on a visit outside the targeted group.", ge=0, le=1
    )
    target_by: Trait = option("plus", "The trait that discounts are aimed at.")
    targeting: float = option(3.0, "Factor on the odds of a discount in that group.", gt=0)
    discount_per: Literal["visit", "product"] = option(
        "visit", "Draw discounts for each visit, or for each product and week."
    )
    sensitivity_by: Trait = option("product_type", "The trait that sensitivity differs by.")
    odds_ratios: Annotated[tuple[Ratio, ...], Listed] = option(
        (1.2, 3.0),
        "True odds ratios without and with that trait; one value holds for everybody.",
        min_length=1,
        max_length=2,
    )
    audit_share: float = option(
        0.02, "Share of unbought visits whose discount audited_views.csv tells.", ge=0, le=1
    )
    seed: int = option(0, "Seed of every random choice.", ge=0, lt=2**63)

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if self.sensitivity_by == "none" and len(set(self.odds_ratios)) > 1:
            raise InputError("sensitivity_by='none' needs a single value in odds_ratios.")
        return self
