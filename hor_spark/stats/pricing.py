"""What a row is worth in each arm, as a linear function of a few sums.

Each sum is of one `kind`. An amount that is one number multiplies the units sold. An amount from a
column is summed row by row, as a kind of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hor_spark.stats.cells import Array

UNITS, REGULAR, PAID, COST, CONTACT, LISTED = _OWN_KINDS = (
    "units",  # outcome × quantity
    "regular",  # units × regular price
    "paid",  # units × price paid
    "cost",  # units × unit cost
    "contact",  # the cost of treating the row, bought or not
    "listed",  # the row's regular price, bought or not
)
SOLD = (UNITS, REGULAR, COST)  # a purchase has the same amount of these, whatever its arm
# With a market, a row also has the totals of its siblings: the market's other rows.
SIBLING_KINDS = {kind: f"sibling_{kind}" for kind in SOLD}
SIBLING_UNITS, SIBLING_MARKDOWN = SIBLING_KINDS[UNITS], "sibling_markdown"
OF_SIBLINGS = (*SIBLING_KINDS.values(), SIBLING_MARKDOWN)
KINDS = (*_OWN_KINDS, *OF_SIBLINGS)


@dataclass(frozen=True)
class Pricing:
    """Coefficients [arm, kind] on the means of all `KINDS`. The control comes first."""

    regular: Array  # what the units would bring at the regular price
    paid: Array
    cost: Array
    contact: Array
    flat_contact: Array  # [arm]
    is_net: bool = True  # what siblings gain or lose counts, where it was measured

    @cached_property
    def worth(self) -> Array:
        """Coefficients [arm, kind] of a row's profit, before the flat contact cost."""
        of_siblings = with_siblings(self.regular - self.cost) * np.isin(KINDS, OF_SIBLINGS)
        of_siblings[:, KINDS.index(SIBLING_MARKDOWN)] = -float(self.markdown.any())
        return np.asarray(self.paid - self.cost - self.contact + self.is_net * of_siblings)

    @property
    def gross(self) -> "Pricing":
        """The same prices, for a row's own sales alone."""
        return replace(self, is_net=False)

    @property
    def markdown(self) -> Array:
        """Coefficients [arm, kind] of what a row's discount takes off its regular price."""
        return self.regular - self.paid

    @property
    def markdown_or_units(self) -> Array:
        """Coefficients [arm, kind] of what returns are counted for.

        That is the markdown. Where no arm has one, it is the units sold in the treated arms.
        """
        treated_units = np.outer(np.arange(len(self.paid)) > 0, np.array(KINDS) == UNITS)
        return self.markdown if self.markdown.any() else treated_units.astype(float)

    @property
    def spend(self) -> Array:
        """Coefficients [arm, kind] of a row's discount and contact costs, except the flat one."""
        return self.markdown + self.contact

    @property
    def extra_contact(self) -> Array:
        """Each treated arm's flat contact cost, beyond the control's."""
        return self.flat_contact[1:] - self.flat_contact[0]

    @property
    def has_costs(self) -> bool:
        """Whether treating a row takes anything from a budget."""
        return bool(self.spend.any() or self.extra_contact.any())

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of sums that a pass must compute: units, and any other that is in use."""
        used = {kind for arm in range(len(self.paid) - 1) for kind in self.kinds_in_use(arm)}
        return tuple(kind for kind in KINDS if kind in used | {UNITS})

    def kinds_in_use(self, treated_arm: int) -> list[str]:
        """Return the kinds of sums that one treated arm's gain and cost depend on."""
        parts = np.array([self.regular, self.paid, self.cost, self.contact])
        return [
            kind for index, kind in enumerate(KINDS) if parts[:, [0, treated_arm + 1], index].any()
        ]

    def margin_sign(self, arm_means: Array, kinds: Sequence[str]) -> int:
        """Return −1 if untreated sales would lose money, at means [side, kind], and otherwise 1."""
        sold = np.nan_to_num(arm_means).sum(axis=0)
        sold = sold if sold.any() else np.ones(len(kinds))
        earned = of_kinds(self.paid[0] - self.cost[0], kinds) @ sold
        return -1 if earned * sold[0] < 0 else 1

    def gain(self, arm_means: Array, kinds: Sequence[str]) -> Array:
        """Return the extra profit per row of each treated arm over the control.

        `arm_means` are potential-outcome means [..., treated arm, side, kind], where side 0 is the
        control and side 1 is the treated arm. `kinds` names the last axis.
        """
        return contrast(self.worth, arm_means, kinds) - self.extra_contact

    def outlay(self, arm_means: Array, kinds: Sequence[str]) -> Array:
        """Return the extra spend per row of each treated arm, from the same means as `gain`.

        It is never negative: a price rise adds nothing to a budget.
        """
        return np.maximum(contrast(self.spend, arm_means, kinds) + self.extra_contact, 0)


def with_siblings(coefficients: Array) -> Array:
    """Return coefficients [arm, kind] that value the siblings' amounts as a row's own."""
    extended = coefficients.copy()
    for own, sibling in SIBLING_KINDS.items():
        extended[:, KINDS.index(sibling)] = coefficients[:, KINDS.index(own)]
    return extended


def of_kinds(coefficients: Array, kinds: Sequence[str]) -> Array:
    """Return the coefficients of these kinds only, on the last axis."""
    return coefficients[..., [KINDS.index(kind) for kind in kinds]]


def on_sides(coefficients: Array, kinds: Sequence[str]) -> Array:
    """Arrange coefficients as treated minus control: [treated arm, side, kind].

    Side 0 holds the control's coefficients negated, and side 1 those of the treated arm.
    """
    by_arm = of_kinds(coefficients, kinds)
    return np.stack([np.broadcast_to(-by_arm[0], by_arm[1:].shape), by_arm[1:]], axis=1)


def contrast(coefficients: Array, arm_means: Array, kinds: Sequence[str]) -> Array:
    """Return each treated arm's value minus the control's: [..., treated arm].

    A mean whose coefficient is 0 is ignored, so it may be NaN.
    """
    weights = on_sides(coefficients, kinds)
    return np.where(weights != 0, weights * arm_means, 0.0).sum(axis=(-2, -1))
