"""From the census to the design of a fit, or to the mistake that makes a fit meaningless."""

from collections import Counter
from dataclasses import dataclass

from hor_spark.engine.census import FRACTION, MAX_STRATA, Census, Label
from hor_spark.errors import InputError, listing
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array
from hor_spark.unbought.arms import Pairs, read_arms, require_contrast

MAX_ROWS = 10**13

_VALID = {
    "count": "whole numbers from 0 up",
    "weight": "finite numbers from 0 up, on every row",
    "outcome": "finite numbers",
    "score_column": "probabilities from 0 to 1",
    "reference": "probabilities from 0 to 1",
}


@dataclass(frozen=True)
class Design:
    arms: tuple[str, ...]  # the control first
    arm_of: dict[Label, int]  # rows with any other label are left out
    fractional: bool  # the treatment is a probability
    unbought: str | None  # what is known of unbought rows' treatment, unless all of it is
    evidence: dict[str, float]  # what an audit found
    rows: int
    purchases: int
    smallest_cell: int  # of the control and of the treated arms together
    left_out: dict[str, int]
    notes: tuple[str, ...]
    strata: Array  # their keys, sorted; empty without strata
    extremes: dict[str, tuple[float, float]]  # of a numeric outcome, and of the weights

    @property
    def ambiguous(self) -> bool:
        return self.unbought == "ambiguous"

    @property
    def arm_places(self) -> int:
        """An audit counts its unaudited rows after the arms."""
        return len(self.arms) + (self.unbought == "audit")

    @property
    def origin(self) -> float:
        """The value nearest 0 within the outcome's range."""
        low, high = self.extremes.get("outcome", (0.0, 0.0))
        return min(max(low, 0.0), high)


def read_design(census: Census | None, options: FitOptions, robust: bool | None) -> Design:
    """`robust=None` lets the data decide: robust when no unbought row has a treatment."""
    if census is not None:
        for role, value in census.bad_values.items():
            raise InputError(
                f"{role} column {getattr(options, role)!r} holds {value:g}; "
                f"it must hold {_VALID[role]}."
            )
    if census is None or not census.pairs:
        raise InputError("The table has no rows.")
    pairs = _by_outcome(census, options)
    mode = options.unbought or ("ambiguous" if _is_hidden(pairs, options, robust) else None)
    hidden, audited = mode is not None, mode == "audit"
    kept = Counter(
        {(t, y): n for (t, y), n in pairs.items() if t is not None or (hidden and y == 0)}
    )
    if not any(y for _, y in kept):
        raise InputError(f"Treatment {options.treatment!r} is missing on every bought row.")
    labels = sorted({t for t, y in kept if t is not None and (y or audited or not hidden)})
    arms, arm_of = read_arms(labels, options, hidden)
    require_contrast(kept, arms, arm_of, options, hidden)
    evidence = _evidence(kept, arm_of, options)
    if kept.total() > MAX_ROWS:
        raise InputError(f"The counts add up to more than the limit of {MAX_ROWS:,} rows.")

    most_strata = min(MAX_STRATA, 2**15 // len(arms))
    if len(census.strata) > most_strata:
        raise InputError(
            f"strata {listing(options.strata)} have more than the limit of {most_strata:,} "
            "values. Group them into bands, or name them under confounders."
        )

    left_out = {
        "weight 0": census.weightless,
        "no outcome": census.pairs.total() - pairs.total(),
        "no treatment": pairs.total() - kept.total(),
    }
    notes = [f"Left out {n:,} rows with {why}." for why, n in left_out.items() if n]
    notes += [] if hidden else _doubts(kept, arms, options)
    if audited and evidence["audited_rows"] == evidence["unbought_rows"]:
        notes.append(
            "The audit covers every unbought row. If those that nobody looked up were filled with "
            "0, the effects are far too large: leave them null."
        )
    known = sum(n for (t, y), n in kept.items() if y == 0 and t is not None)
    if hidden and known and not audited:
        notes.append(f"The robust fit ignores the treatment that {known:,} unbought rows have.")
    if FRACTION in labels:
        notes.append(
            f"{options.treatment!r} holds fractions, read as each row's probability of "
            "treatment. If they are doses or discount depths, store them as text to get arms."
        )
    cells: Counter[tuple[bool, int]] = Counter()
    for (label, y), n in kept.items():
        cells[arm_of.get(label) == 0, y] += n
    return Design(
        arms=arms,
        arm_of=arm_of,
        fractional=FRACTION in labels,
        unbought=mode,
        evidence=evidence,
        rows=kept.total(),
        purchases=sum(n for (_, y), n in kept.items() if y),
        smallest_cell=min(cells.values()),
        left_out={why: n for why, n in left_out.items() if n},
        notes=tuple(notes),
        strata=census.strata,
        extremes=census.extremes,
    )


def _by_outcome(census: Census, options: FitOptions) -> Pairs:
    values = sorted({y for _, y in census.pairs if y is not None})
    difference = options.effect == "difference"
    if any(as_flag(value) is None for value in values):
        raise InputError(
            f"Outcome {options.outcome!r} holds {listing(values, 6)}. "
            + (
                "That is text, and a difference needs a numeric or yes/no column."
                if difference
                else "A ratio needs 0/1, true/false, yes/no or Y/N; a numeric outcome needs a "
                "difference in means (effect='difference')."
            )
        )
    pairs: Pairs = Counter()
    for (treatment, outcome), rows in census.pairs.items():
        if outcome is not None:
            pairs[treatment, as_flag(outcome) or 0] += rows
    outcomes = {y for _, y in pairs}
    if 1 not in outcomes:
        raise InputError(f"There are no purchases: outcome {options.outcome!r} is never 1.")
    if difference and len(set(census.extremes["outcome"])) == 1:
        raise InputError(f"Outcome {options.outcome!r} has the same value on every row.")
    if 0 not in outcomes and (options.unbought or not difference):
        raise InputError(
            f"Outcome {options.outcome!r} is never 0. The fit needs unbought rows too."
        )
    return pairs


def _evidence(pairs: Pairs, arm_of: dict[Label, int], options: FitOptions) -> dict[str, float]:
    """Check an audit or a stated share against the counts."""
    if options.unbought not in ("audit", "untargeted"):
        return {}
    rows: Counter[tuple[int | None, int]] = Counter()
    for (label, y), n in pairs.items():
        rows[arm_of.get(label), y] += n
    if share := options.treated_share:
        low, high = rows[1, 1] / pairs.total(), 1 - rows[0, 1] / pairs.total()
        if not (low < share < high or options.weight):
            raise InputError(
                f"treated_share={share:g} cannot be true. The purchases alone put it between "
                f"{low:.3g} and {high:.3g}."
            )
        return {}
    audited = rows[0, 0] + rows[1, 0]
    if not (rows[0, 0] and rows[1, 0]):
        raise InputError(
            f"unbought='audit' needs unbought rows with and without a discount. "
            f"{options.treatment!r} is known on {audited:,} unbought rows, and 1 on {rows[1, 0]:,}."
        )
    return {
        "audited_rows": audited,
        "unbought_rows": audited + rows[None, 0],
        "discounted_share": rows[1, 0] / audited,
    }


def _is_hidden(pairs: Pairs, options: FitOptions, robust: bool | None) -> bool:
    unbought = {t for t, y in pairs if y == 0}
    name = repr(options.treatment)
    if unbought == {None}:
        if robust is False:
            raise InputError(
                f"Treatment {name} is missing on every unbought row, so no odds ratio can be "
                "computed. Use RobustHORTree, which is made for that."
            )
        return True
    if None in unbought and not pairs[None, 1]:
        raise InputError(
            f"Treatment {name} is missing on {pairs[None, 0]:,} unbought rows, known on the "
            "other unbought rows, and never missing on a bought one. Is it an audit sample? "
            "Then set unbought='audit', if the sample was random, and else 'ambiguous'. Leaving "
            "those rows out would inflate the purchase rates."
        )
    flags = {t if t is None or as_flag(t) is None else str(as_flag(t)) for t in unbought} - {None}
    others = any(t and t not in flags and str(as_flag(t)) not in flags for t, _ in pairs)
    # A continuous outcome may be exactly 0 on a few rows of one arm by chance.
    many = options.effect != "difference" or 4 * sum(pairs[t, 0] for t in unbought) > pairs.total()
    if len(flags) == 1 and others and many and not robust and flags != {FRACTION}:
        filler = flags.pop()
        raise InputError(
            f"Treatment {name} is {filler} on every unbought row: unknown was probably filled "
            f"with {filler}. Leave it null there, or set unbought='ambiguous'."
        )
    return bool(robust)


def _doubts(pairs: Pairs, arms: tuple[str, ...], options: FitOptions) -> list[str]:
    """Notes on treatments that are possible, but more likely a mistake."""
    said = []
    unbought = Counter({t: n for (t, y), n in pairs.items() if y == 0})
    for label, rows in unbought.most_common(1):
        bought = sum(n for (_, y), n in pairs.items() if y)
        if label and rows > 0.99 * unbought.total() > 100 and pairs[label, 1] < 0.8 * bought:
            said.append(
                f"{options.treatment!r} is {label!r} on nearly every unbought row. If that stands "
                "for unknown, the effects are wrong: leave it null instead."
            )
    if len({arm.casefold() for arm in arms}) < len(arms):
        said.append(f"Some arms differ in letter case only, and are kept apart: {listing(arms)}.")
    return said
