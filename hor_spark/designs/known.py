"""Every row's treatment is known, bought or not, as in an experiment."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from hor_spark.designs.arms import (
    Pairs,
    Treatments,
    are_many_numbers,
    named_arms,
    probability_arms,
    require_purchases,
    yes_no_arms,
)
from hor_spark.designs.base import Design
from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.profile import Label
from hor_spark.errors import InputError
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.effects import RISK_RATIO
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation

_MOST_LACKING = 0.01  # the largest share of rows that reweighting groups may drop


class Known(Design):
    """The treatment is yes or no, one of several arms, or a probability."""

    name = None
    hides_treatments = False
    measures_switching = True

    def defaults(self, options: FitOptions) -> dict[str, object]:
        return {"effect": RISK_RATIO.name} if options.within or options.exposure else {}

    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        kept = Counter({pair: rows for pair, rows in pairs.items() if pair[0] is not None})
        require_purchases(kept, options)
        labels = sorted({label for label, _ in kept if label is not None})
        yes_no = yes_no_arms(labels, options)
        is_probability = options.probabilities and not yes_no
        arms, arm_of = yes_no or (probability_arms if is_probability else named_arms)(
            labels, options
        )
        treatments = Treatments(arms, ArmCoding(len(arms), arm_of, arm_of), kept, is_probability)
        if not treatments.fractional:
            _require_two_arms(treatments, options)
        _check_labels(treatments, options, diagnostics)
        return treatments

    def assumption(self, options: Mapping[str, Any]) -> str:
        return random_assignment(options)

    def suits(self, unbought: set[Label]) -> bool:
        return None not in unbought

    def rows_compared(self, equation: Equation, cells: Cells, arm: int) -> Array:
        return equation.arm_rows(cells)[:, [0, arm]].sum(axis=1)

    def can_reweight_groups(self, lacking: float) -> bool:
        return lacking <= _MOST_LACKING

    def rows_that_show_shares(self, counts: Array) -> Array:
        return counts.sum(axis=-1).sum(axis=-1)


def random_assignment(options: Mapping[str, Any]) -> str:
    """Return the report's sentence on the random assignment that makes the effects causal."""
    covariates = [
        *options["strata"],
        *options["confounders"],
        *options["within"],
    ]
    same = (" and " if options["within"] else ", ").join(covariates)
    among = f"among rows with the same {same}" if covariates else "within each segment"
    weighted = f", once weighted by {options['weight']}" if options["weight"] else ""
    return (
        f"Effects are causal if the treatment was assigned at random {among}{weighted}, and "
        "associations otherwise."
    )


def _require_two_arms(treatments: Treatments, options: FitOptions) -> None:
    present = set(treatments.coding.of_bought.values())
    if len(present) == 1:
        raise InputError(
            f"Treatment {options.treatment!r} has one arm only, "
            f"{treatments.arms[present.pop()]!r}: there is nothing to compare it with."
        )


def _check_labels(treatments: Treatments, options: FitOptions, diagnostics: Diagnostics) -> None:
    """Add diagnostics for treatment labels that are valid but probably a mistake."""
    arms = list(treatments.arms)
    if len({arm.casefold() for arm in arms}) < len(arms):
        diagnostics.add("arms_differ_in_case", arms=arms)
    if are_many_numbers(arms):
        diagnostics.add("numbers_as_arms", treatment=options.treatment, arms=len(arms))


DESIGN = Known()
