"""Mapping the labels in the treatment column to numbered arms. Arm 0 is the control."""

import re
from collections import Counter
from dataclasses import dataclass

from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.profile import FRACTION, Label
from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions

MAX_ARMS = 50  # every count table has an axis of arms, so this bounds its size
_MOST_DEPTHS = 10  # so many fractions, with a 0 among them, are taken for depths that were tested
_MANY_NUMBERS = 6  # a treatment with this many numeric values is probably a dose, not arms
FOR_NUMBERS = (
    "For one estimate over all its values, set effect='elasticity' if it is a price, or "
    "effect='slope' if it is a discount or a dose."
)

Pairs = Counter[tuple[Label, int]]  # row counts by (treatment label, outcome as 0 or 1)
Arms = tuple[tuple[str, ...], dict[Label, int]]  # the arms' names, and each label's arm index


@dataclass(frozen=True)
class Treatments:
    """A design's interpretation of the treatment column: the arms, and each label's arm."""

    arms: tuple[str, ...]
    coding: ArmCoding
    kept: Pairs  # the counts of the rows that the fit uses
    fractional: bool = False  # the treatment is a probability

    def by_arm(self) -> Counter[tuple[int | None, int]]:
        """Return row counts by (arm index, outcome). Labels without an arm go under None."""
        rows: Counter[tuple[int | None, int]] = Counter()
        for (label, outcome), count in self.kept.items():
            rows[self.coding.of_bought.get(label), outcome] += count
        return rows


def yes_no_arms(labels: list[str], options: FitOptions) -> Arms | None:
    """Return the arms "0" and "1", the control first, and the arm index of each label.

    Returns None unless every label spells yes or no, such as "1", "true" or "N".
    """
    lowercase = {label.lower() for label in labels}
    are_arm_names = {"t", "y"} <= lowercase or {"f", "n"} <= lowercase  # "T" and "Y" name two arms
    if are_arm_names or any(as_flag(label) is None for label in labels):
        return None
    control_flag = 0 if options.control is None else as_flag(options.control)
    if control_flag is None:
        raise InputError(f"control={options.control!r} is not one of the arms {listing(labels)}.")
    return (str(control_flag), str(1 - control_flag)), {
        label: int(as_flag(label) != control_flag) for label in labels
    }


def probability_arms(labels: list[str], options: FitOptions) -> Arms:
    """Return the arms "0" and "1" for a treatment column that holds probabilities.

    Every label maps to the control. When rows are counted, a row with probability p moves the share
    p of itself to the treated arm.
    """
    name = repr(options.treatment)
    if others := set(labels) - {"0", "1", FRACTION}:
        raise InputError(
            f"Treatment {name} holds {listing(sorted(others), 3)}. A "
            f"probability lies from 0 to 1. {FOR_NUMBERS}"
        )
    if options.control is not None and as_flag(options.control) != 0:
        raise InputError(f"Treatment {name} is a probability, so control must be 0.")
    return ("0", "1"), dict.fromkeys(labels, 0)


def named_arms(labels: list[str], options: FitOptions) -> Arms:
    """Return one arm for each label, the control first, and the arm index of each label."""
    has_fractions = _are_numbers(labels) and any(0 < float(label) < 1 for label in labels)
    if (
        has_fractions
        and options.control is None
        and (len(labels) > _MOST_DEPTHS or "0" not in labels)
    ):
        raise InputError(
            f"Treatment {options.treatment!r} holds fractions such as {listing(labels[-3:])}. They "
            f"are arms only if control is named, or if they are at most {_MOST_DEPTHS} values with "
            "a 0 among them. If each is a row's chance of having been treated, set probabilities. "
            + FOR_NUMBERS
        )
    if len(labels) > MAX_ARMS:
        raise InputError(
            f"Treatment {options.treatment!r} has more than the limit of {MAX_ARMS} arms: "
            f"{listing(labels, 5)}.{_advice_if_numbers(labels)}"
        )
    control = labels[0] if len(labels) == 1 else _control(labels, options)
    arms = (control, *(label for label in labels if label != control))
    return arms, {label: arm for arm, label in enumerate(arms)}


def are_many_numbers(labels: list[str]) -> bool:
    """Return whether the labels are numbers, and so many that they probably measure a dose."""
    return len(labels) >= _MANY_NUMBERS and _are_numbers(labels)


def _are_numbers(labels: list[str]) -> bool:
    return all(re.fullmatch(r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", label) for label in labels)


def _advice_if_numbers(labels: list[str]) -> str:
    """Return advice to append to an error message if all labels are numbers, or else ""."""
    return f" {FOR_NUMBERS}" if _are_numbers(labels) else ""


def _control(labels: list[str], options: FitOptions) -> str:
    """Return the control's label: the option `control`, or else a label "control" or "0"."""
    if options.control is None:
        obvious = [label for label in labels if label.lower() in ("control", "0")]
        if len(obvious) == 1:
            return obvious[0]
        raise InputError(
            f"Treatment {options.treatment!r} has the arms {listing(labels, MAX_ARMS)}. "
            f"Name the one to compare with: control=... (--control).{_advice_if_numbers(labels)}"
        )
    stated = options.control.strip()
    for spelling in (stated, stated.removesuffix(".0")):
        if spelling in labels:
            return spelling
    if len(matches := [label for label in labels if label.casefold() == stated.casefold()]) == 1:
        return matches[0]
    raise InputError(
        f"control={stated!r} is not one of the arms {listing(labels, MAX_ARMS)}. "
        + suggestion(stated, labels)
    )


def require_purchases(kept: Pairs, options: FitOptions) -> None:
    """Raise `InputError` unless at least one bought row has a known treatment."""
    if not any(outcome for _, outcome in kept):
        raise InputError(f"Treatment {options.treatment!r} is missing on every bought row.")


def require_treated_purchases(treatments: Treatments, options: FitOptions) -> None:
    """Raise `InputError` if every purchase is in a control arm that means "no discount"."""
    bought = {arm: rows for (arm, outcome), rows in treatments.by_arm().items() if outcome}
    if bought.keys() <= {0} and treatments.arms[0] != "1":
        raise InputError(
            f"There are no discounts to learn from: no purchase was discounted "
            f"({options.treatment!r} is {treatments.arms[0]!r} on all {bought[0]:,} bought rows)."
        )
