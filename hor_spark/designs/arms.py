"""From a treatment's labels to its arms, with the control first."""

import re
from collections import Counter
from dataclasses import dataclass

from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.profile import FRACTION, Label
from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions

MAX_ARMS = 50
_MANY_NUMBERS = 6  # of a treatment's values, from which they are hardly meant as arms
FOR_NUMBERS = (
    "For one estimate over all its values, set effect='elasticity' if it is a price, or "
    "effect='slope' if it is a depth or an amount."
)

Pairs = Counter[tuple[Label, int]]  # rows by treatment and outcome
Arms = tuple[tuple[str, ...], dict[Label, int]]  # their names, and each label's place among them


@dataclass(frozen=True)
class Treatments:
    """What a kind of knowledge makes of the treatment column."""

    arms: tuple[str, ...]
    coding: ArmCoding
    kept: Pairs  # the rows that have a place on the arm axis

    @property
    def fractional(self) -> bool:
        """Whether the treatment is a probability."""
        return FRACTION in self.coding.of_bought

    def by_arm(self) -> Counter[tuple[int | None, int]]:
        """Return the rows by arm and outcome. A label that names no arm counts under None."""
        rows: Counter[tuple[int | None, int]] = Counter()
        for (label, outcome), count in self.kept.items():
            rows[self.coding.of_bought.get(label), outcome] += count
        return rows


def yes_no_arms(labels: list[str], options: FitOptions) -> Arms | None:
    """Return the arms "0" and "1", or None unless every label says yes or no."""
    letters = {label.lower() for label in labels}
    mixed = {"t", "y"} <= letters or {"f", "n"} <= letters  # then they are names of arms
    if mixed or any(as_flag(label) is None for label in labels):
        return None
    base = 0 if options.control is None else as_flag(options.control)
    if base is None:
        raise InputError(f"control={options.control!r} is not one of the arms {listing(labels)}.")
    return (str(base), str(1 - base)), {label: int(as_flag(label) != base) for label in labels}


def probability_arms(labels: list[str], options: FitOptions) -> Arms:
    """Return the arms of a probability. Every row starts in the control, and a share moves."""
    name = repr(options.treatment)
    if others := set(labels) - {"0", "1", FRACTION}:
        raise InputError(
            f"Treatment {name} mixes fractions with {listing(sorted(others), 3)}. A "
            f"probability lies from 0 to 1. {FOR_NUMBERS}"
        )
    if options.control is not None and as_flag(options.control) != 0:
        raise InputError(f"Treatment {name} is a probability, so control must be 0.")
    return ("0", "1"), dict.fromkeys(labels, 0)


def named_arms(labels: list[str], options: FitOptions) -> Arms:
    """Return an arm for each label."""
    if len(labels) > MAX_ARMS:
        raise InputError(
            f"Treatment {options.treatment!r} has more than the limit of {MAX_ARMS} arms: "
            f"{listing(labels, 5)}.{_if_numbers(labels)}"
        )
    first = labels[0] if len(labels) == 1 else _control(labels, options)
    arms = (first, *(label for label in labels if label != first))
    return arms, {label: arm for arm, label in enumerate(arms)}


def are_many_numbers(labels: list[str]) -> bool:
    return len(labels) >= _MANY_NUMBERS and _are_numbers(labels)


def _are_numbers(labels: list[str]) -> bool:
    return all(re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", label) for label in labels)


def _if_numbers(labels: list[str]) -> str:
    return f" {FOR_NUMBERS}" if _are_numbers(labels) else ""


def _control(labels: list[str], options: FitOptions) -> str:
    if options.control is None:
        obvious = [label for label in labels if label.lower() in ("control", "0")]
        if len(obvious) == 1:
            return obvious[0]
        raise InputError(
            f"Treatment {options.treatment!r} has the arms {listing(labels, MAX_ARMS)}. "
            f"Name the one to compare with: control=... (--control).{_if_numbers(labels)}"
        )
    stated = options.control.strip()
    for spelling in (stated, stated.removesuffix(".0")):
        if spelling in labels:
            return spelling
    if len(alike := [label for label in labels if label.casefold() == stated.casefold()]) == 1:
        return alike[0]
    raise InputError(
        f"control={stated!r} is not one of the arms {listing(labels, MAX_ARMS)}. "
        + suggestion(stated, labels)
    )


def require_purchases(kept: Pairs, options: FitOptions) -> None:
    """Stop unless some bought row has a treatment."""
    if not any(outcome for _, outcome in kept):
        raise InputError(f"Treatment {options.treatment!r} is missing on every bought row.")


def require_treated_purchases(found: Treatments, options: FitOptions) -> None:
    """Stop if every purchase is in a control arm that stands for "no discount"."""
    bought = {arm: rows for (arm, outcome), rows in found.by_arm().items() if outcome}
    if bought.keys() <= {0} and found.arms[0] != "1":
        raise InputError(
            f"There are no discounts to learn from: no purchase was discounted "
            f"({options.treatment!r} is {found.arms[0]!r} on all {bought[0]:,} bought rows)."
        )
