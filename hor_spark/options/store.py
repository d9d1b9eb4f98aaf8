"""The options of a simulated store."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from hor_spark.errors import InputError, listing
from hor_spark.options.base import Declared, Listed, option

Trait = Literal["none", "product_type", "price", "plus", "purchase_power", "gender"]
Ratio = Annotated[float, Field(gt=0)]
Depth = Annotated[float, Field(ge=0.01, le=0.99)]  # so that a discount and a price are whole cents

MONTH_DAYS = 31  # the length of a simulated store's logs
SALE_DEMAND = 2  # the factor on every chance to buy on a sale day


def raised(probability: float, odds_factor: float) -> float:
    """Return the probability whose odds are `odds_factor` times those of the given one."""
    return probability * odds_factor / (1 - probability + probability * odds_factor)


class StoreOptions(Declared):
    """Options of `simulate`."""

    SHELF_ONLY: ClassVar[tuple[str, ...]] = (
        "coupon_share",
        "sale_days",
        "depths",
        "switching",
        "depth_response",
    )

    clicks: int = option(1_000_000, "Rows of the click file.", ge=100, le=10**12)
    base_rate: float = option(0.05, "A shopper's chance to buy without a discount.", gt=0, lt=1)
    discount_share: float = option(
        0.3,
        "Chance of a discount on a visit outside the targeted group. In a shelf store, the share "
        "of a product's weeks on promotion.",
        ge=0,
        le=1,
    )
    target_by: Trait = option(
        "plus", "The trait that discounts, or a shelf store's coupons, are aimed at."
    )
    targeting: float = option(3.0, "Factor on the odds of a discount in that group.", gt=0)
    discount_per: Literal["visit", "product", "shelf"] = option(
        "visit",
        "Draw discounts for each visit, or for each product and week. A shelf store has weekly "
        "promotions for everybody, sale days and personal coupons.",
    )
    coupon_share: float = option(
        0.05, "Shelf store: chance of a coupon on a visit outside the targeted group.", ge=0, le=1
    )
    sale_days: int = option(
        3,
        "Shelf store: days of the month on which demand doubles and most products are on sale.",
        ge=0,
        lt=MONTH_DAYS,
    )
    depths: Annotated[tuple[Depth, ...], Listed] = option(
        (0.1, 0.2, 0.3, 0.4),
        "Shelf store: shares off the price, of which each promotion, sale or coupon draws one.",
        min_length=1,
    )
    sensitivity_by: Trait = option("product_type", "The trait that sensitivity differs by.")
    odds_ratios: Annotated[tuple[Ratio, ...], Listed] = option(
        (1.2, 3.0),
        "True odds ratios without and with that trait; one value holds for everybody.",
        min_length=1,
        max_length=2,
    )
    switching: float = option(
        0.3,
        "Shelf store: how far a discount takes from the session's other products. At 1 they lose "
        "all that it would add by itself.",
        ge=0,
        le=1,
    )
    depth_response: float = option(
        0.5,
        "Shelf store: the power of the depth by which a discount's extra purchases grow. With 0, "
        "the depth changes nothing.",
        ge=0,
        le=2,
    )
    all_users: bool = option(
        False, "List every user in the user file. Otherwise it lists buyers only, as JD.com's does."
    )
    households: int | None = option(
        None,
        "Households whose year of receipts is written too; 0 for none. By default one for 2,000 "
        "clicks, up to 5,000.",
        ge=0,
        le=100_000,
    )
    audit_share: float = option(
        0.02, "Share of unbought visits whose discount audited_views.csv tells.", ge=0, le=1
    )
    seed: int = option(0, "Seed of every random choice.", ge=0, lt=2**63)

    @property
    def has_shelf(self) -> bool:
        """Whether the store has weekly promotions for everybody, sale days and coupons."""
        return self.discount_per == "shelf"

    @property
    def household_count(self) -> int:
        return min(self.clicks // 2_000, 5_000) if self.households is None else self.households

    @property
    def discounted_rates(self) -> tuple[float, float]:
        """Return each segment's chance that a shopper buys at a discount, on an ordinary day."""
        first, last = self.odds_ratios[0], self.odds_ratios[-1]
        return raised(self.base_rate, first), raised(self.base_rate, last)

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if self.sensitivity_by == "none" and len(set(self.odds_ratios)) > 1:
            raise InputError("sensitivity_by='none' needs a single value in odds_ratios.")
        stated = [name for name in self.SHELF_ONLY if name in self.model_fields_set]
        if stated and not self.has_shelf:
            raise InputError(
                f"{listing(stated)} can only be set with discount_per='shelf'. A store with "
                f"discount_per={self.discount_per!r} has no coupons, sale days or switching, "
                "and its depths are fixed."
            )
        highest = max(self.base_rate, *self.discounted_rates)
        if self.has_shelf and self.sale_days and highest * SALE_DEMAND > 1:
            raise InputError(
                f"A sale day doubles the chance to buy, which is already {highest:.3g} for some "
                "visits. Lower base_rate or odds_ratios, or set sale_days=0."
            )
        return self
