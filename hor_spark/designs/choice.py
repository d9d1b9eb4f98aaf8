"""Choosing a fit's design: the one that the options name, or the one that the table implies."""

from collections.abc import Collection, Mapping
from importlib import import_module
from math import inf

from hor_spark.designs.arms import Pairs
from hor_spark.designs.base import Design
from hor_spark.designs.rates import KnownRates
from hor_spark.engine.profile import FRACTION, Label
from hor_spark.errors import InputError
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions
from hor_spark.options.fit import UNBOUGHT
from hor_spark.options.support import KNOWN

# Two designs can be recognized from the table alone. The user must ask for any other.
NOTHING_KNOWN = "ambiguous"
INFERABLE_DESIGNS = (KNOWN, NOTHING_KNOWN)

# `Profile.floors`: by treatment, the least outcome other than 0, and how many rows have it.
Floors = Mapping[Label, tuple[float, int]]


def design_named(name: str | None) -> Design:
    """Return the design for a value of the option `unbought`. None means all treatments known."""
    name = name or KNOWN
    if name not in (KNOWN, *UNBOUGHT):  # a model's file may say anything
        raise KeyError(name)
    return import_module(f"hor_spark.designs.{name}").DESIGN


def choose_design(
    pairs: Pairs, floors: Floors, options: FitOptions, offered: Collection[str]
) -> Design:
    """Return the design that the options name, or else infer it from the treatment column.

    `offered` names the designs that the calling estimator may infer. Raises `InputError` if the
    table needs another, or looks like an undeclared audit, or like unknown treatments that were
    filled with a constant.
    """
    if options.unbought:
        return design_named(options.unbought)
    effect = options.estimand
    if {label for label, outcome in pairs if not outcome} == {None}:
        if effect.dose:
            raise InputError(
                f"Treatment {options.treatment!r} is missing on every unbought row. Its "
                f"{effect.label} then needs RobustHORTree with witnesses or an instrument: set "
                "unbought."
            )
        if NOTHING_KNOWN not in offered:
            raise InputError(
                f"Treatment {options.treatment!r} is missing on every unbought row, so no odds "
                "ratio can be computed. Use RobustHORTree, which is made for that."
            )
        return design_named(NOTHING_KNOWN)
    _refuse_unstated_audit(pairs, options)
    if KNOWN not in offered:
        return design_named(NOTHING_KNOWN)
    if not _has_costs_in_place_of_zeros(pairs, floors):
        _refuse_filler(pairs, options)
    return KnownRates() if effect.fits_rates else design_named(KNOWN)


def _refuse_unstated_audit(pairs: Pairs, options: FitOptions) -> None:
    """Raise `InputError` if the treatment is missing on unbought rows only, as in an audit."""
    if (None, 0) in pairs and not pairs[None, 1]:
        raise InputError(
            f"Treatment {options.treatment!r} is missing on {pairs[None, 0]:,} unbought rows, "
            "known on the other unbought rows, and never missing on a bought one. Is it an audit "
            "sample? Then set unbought='audit', if the sample was random, and else 'ambiguous'. "
            "Leaving those rows out would inflate the purchase rates."
        )


def _has_costs_in_place_of_zeros(pairs: Pairs, floors: Floors) -> bool:
    """Return whether every arm with no outcome of 0 seems to record a cost in its place.

    With a net profit as the outcome, a treated row without a purchase may hold −0.50, the cost of
    contact. All zeros are then in the control, which must not be taken for a filled-in treatment.
    """
    with_zero = {label for label, outcome in pairs if not outcome}
    least_purchase = min((floors[label][0] for label in with_zero if label in floors), default=inf)

    def is_cost(label: Label) -> bool:
        least, rows = floors[label]
        is_common = 5 * rows >= pairs[label, 1]
        return least < 0 < least_purchase or (is_common and least < max(least_purchase / 4, 0))

    return bool(without_zero := floors.keys() - with_zero - {None}) and all(
        map(is_cost, without_zero)
    )


def _refuse_filler(pairs: Pairs, options: FitOptions) -> None:
    """Raise `InputError` if all unbought rows share one treatment while purchases have others.

    That usually means that unknown treatments were filled with a constant, such as 0.
    """

    def folded(label: str) -> str:
        flag = as_flag(label)
        return label if flag is None else str(flag)

    fillers = {folded(label) for label, outcome in pairs if label and not outcome}
    has_other_labels = any(label and folded(label) not in fillers for label, _ in pairs)
    # A continuous outcome may be exactly 0 on a few rows of one arm by chance.
    unbought = sum(rows for (_, outcome), rows in pairs.items() if not outcome)
    effect = options.estimand
    has_many_unbought = not effect.numeric_outcome or 4 * unbought > pairs.total()
    if effect.dose and fillers != {"0"}:  # a dose's labels only tell whether it is above 0
        return
    are_chances = options.probabilities and fillers == {FRACTION}
    if len(fillers) == 1 and has_other_labels and has_many_unbought and not are_chances:
        (filler,) = fillers
        raise InputError(
            f"Treatment {options.treatment!r} is {filler} on every unbought row: unknown was "
            f"probably filled with {filler}. Leave it null there, or set unbought='ambiguous'."
        )
