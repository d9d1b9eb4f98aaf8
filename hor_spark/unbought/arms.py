"""From a treatment's labels to its arms, with the control first."""

from collections import Counter

from hor_spark.engine.census import FRACTION, Label
from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions

MAX_ARMS = 50

Pairs = Counter[tuple[Label, int]]  # rows by treatment and outcome


def read_arms(
    labels: list[str], options: FitOptions, hidden: bool
) -> tuple[tuple[str, ...], dict[Label, int]]:
    name, control = repr(options.treatment), options.control
    letters = {label.lower() for label in labels}
    mixed = {"t", "y"} <= letters or {"f", "n"} <= letters  # then they are names of arms
    if all(as_flag(label) is not None for label in labels) and not mixed:
        base = 0 if control is None else as_flag(control)
        if base is None:
            raise InputError(f"control={control!r} is not one of the arms {listing(labels)}.")
        if base and hidden:
            raise InputError("The robust fit needs 1 to mean discounted, so control must be 0.")
        return (str(base), str(1 - base)), {t: int(as_flag(t) != base) for t in labels}
    if hidden:
        raise InputError(
            f"The robust fit needs a yes/no treatment on bought rows; {name} holds "
            f"{listing(labels, 6)}."
        )
    if FRACTION in labels:
        if others := set(labels) - {"0", "1", FRACTION}:
            raise InputError(
                f"Treatment {name} mixes fractions with {listing(sorted(others), 3)}. A "
                "probability lies from 0 to 1; for doses, name a few arms, such as low and high."
            )
        if control is not None and as_flag(control) != 0:
            raise InputError(f"Treatment {name} is a probability, so control must be 0.")
        return ("0", "1"), dict.fromkeys(labels, 0)
    if len(labels) > MAX_ARMS:
        raise InputError(
            f"Treatment {name} has more than the limit of {MAX_ARMS} arms: {listing(labels, 5)}."
        )
    first = labels[0] if len(labels) == 1 else _control(labels, options)
    arms = (first, *(label for label in labels if label != first))
    return arms, {label: arm for arm, label in enumerate(arms)}


def _control(labels: list[str], options: FitOptions) -> str:
    if options.control is None:
        obvious = [label for label in labels if label.lower() in ("control", "0")]
        if len(obvious) == 1:
            return obvious[0]
        raise InputError(
            f"Treatment {options.treatment!r} has the arms {listing(labels, MAX_ARMS)}. "
            "Name the one to compare with: control=... (--control)."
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


def require_contrast(
    pairs: Pairs,
    arms: tuple[str, ...],
    arm_of: dict[Label, int],
    options: FitOptions,
    hidden: bool,
) -> None:
    name = repr(options.treatment)
    if FRACTION in arm_of:
        return
    buying = {arm_of[t] for t, y in pairs if y}
    present = set(arm_of.values())
    if not hidden and len(present) == 1:
        raise InputError(
            f"Treatment {name} has one arm only, {arms[present.pop()]!r}: there is nothing to "
            "compare it with."
        )
    if buying <= {0} and arms[0] != "1":
        raise InputError(
            f"There are no discounts to learn from: no purchase was discounted ({name} is "
            f"{arms[0]!r} on all {sum(n for (_, y), n in pairs.items() if y):,} bought rows)."
        )
    if hidden and 0 not in buying:
        raise InputError(
            f"Every purchase was discounted ({name} is 1 on all bought rows), so there is no "
            "undiscounted purchase to compare with."
        )
