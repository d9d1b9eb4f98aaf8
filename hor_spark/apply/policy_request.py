"""What a user asks of a policy, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from hor_spark.errors import raise_all, suggestion
from hor_spark.model.amounts import AMOUNTS
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.model.values import parts_of
from hor_spark.options import FitOptions
from hor_spark.options.support import applying, policy_conflicts
from hor_spark.policy.offer_rule import Draws

_OF_THE_POLICY = ("id", "seed", "currency")  # these need no table
# Without `id`, rows are drawn by the first of these columns that the table has.
_USUAL_IDS = tuple(
    spelled
    for who in ("", "Customer", "User", "Household")
    for name in ((f"{who}_ID", f"{who}ID", f"{who} ID", f"{who}Id", who) if who else ("Id",))
    for spelled in (name.lower(), name, name.upper())
)


@dataclass(frozen=True)
class PolicyRequest:
    """A model, the limits of its policy, and the options that differ from the fit's."""

    model: FittedModel
    model_id: str
    budget: float | None
    max_discount: float | None
    given: dict[str, Any]  # new prices and costs, and the options that describe a new table
    draws: Draws
    id_choices: tuple[tuple[str, ...], ...]  # a table is drawn by the first that it has
    currency: str | None

    @classmethod
    def of(
        cls,
        model: FittedModel,
        model_id: str,
        has_data: bool,
        limits: tuple[Any, Any, Any],
        given: Mapping[str, Any],
    ) -> Self:
        """Check the request. `limits` are `budget`, `max_discount` and `control_share`."""
        budget, max_discount, control_share = limits
        given = {name: value for name, value in given.items() if value is not None}
        raise_all(
            _unknown(given, has_data) + _invalid(model, *limits) + policy_conflicts(model.options)
        )
        if isinstance(model, Forest):
            model.row_money()  # it raises if the forest has no gains
        fitted = {name: model.options.get(name) for name in _OF_THE_POLICY}
        own = FitOptions.parse(fitted | {k: given[k] for k in _OF_THE_POLICY if k in given})
        given.pop("currency", None)
        usual: list[tuple[str, ...]] = [(name,) for name in _USUAL_IDS]
        if model.effect.dose:  # its rows are products in places and periods
            usual = [
                tuple(dict.fromkeys(parts_of(*model.options["within"], *model.options["market"]))),
                *usual,
            ]
        is_stated = list(own.id) != model.options["id"]
        ids = tuple(name for name in own.id if name != model.options["time"])
        return cls(
            model,
            model_id,
            budget=None if budget is None or budget == math.inf else float(budget),
            max_discount=None if max_discount is None else float(max_discount),
            given=given,
            draws=Draws(
                ids, seed=own.seed, control_share=float(control_share or 0), is_stated=is_stated
            ),
            id_choices=(own.id,) if is_stated else tuple(filter(None, (own.id, *usual))),
            currency=own.currency,
        )

    @property
    def id_columns(self) -> list[str]:
        """Every column that rows may be drawn by."""
        return [name for choice in self.id_choices for name in choice]


def _unknown(given: Mapping[str, Any], has_data: bool) -> list[str]:
    known = (*AMOUNTS, *_OF_THE_POLICY, *FitOptions.OF_THE_DATA)
    problems = [
        f"policy has no option {k!r}. {suggestion(k, known)}" for k in given if k not in known
    ]
    described = set(FitOptions.OF_THE_DATA).difference(_OF_THE_POLICY) if not has_data else ()
    return problems + [
        f"{k} describes new data, and none is given." for k in given if k in described
    ]


def _invalid(model: FittedModel, budget: Any, max_discount: Any, control_share: Any) -> list[str]:
    def is_outside(value: Any, highest: float) -> bool:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        return value is not None and not (is_number and 0 <= value <= highest)

    share = "it is a share from 0 to under 1, such as 0.1"
    return applying(
        {
            f"budget={budget!r} is not valid: it is an amount from 0 up.": is_outside(
                budget, math.inf
            ),
            f"max_discount={max_discount!r} is not valid: {share}.": is_outside(max_discount, 1),
            f"control_share={control_share!r} is not valid: {share}.": is_outside(
                control_share, 0.999
            ),
            "max_discount is for a slope or an elasticity. Arms have their own prices.": (
                max_discount is not None and not model.effect.dose
            ),
        }
    )
