"""From the census to the design of a fit, or to the mistake that makes a fit meaningless."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from hor_spark.engine.base import Source
from hor_spark.engine.census import MAX_STRATA, NO_EXPOSURE, Census, CensusTaker
from hor_spark.engine.coding import CellCoding
from hor_spark.errors import InputError, listing, raise_all
from hor_spark.fit.columns import counted_columns
from hor_spark.model.diagnostics import Remarks
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions
from hor_spark.options.conflicts import applying
from hor_spark.progress import step
from hor_spark.stats.effects.doses import OfDose
from hor_spark.stats.effects.registry import effect_under
from hor_spark.unbought.arms import FOR_NUMBERS, Pairs, Treatments
from hor_spark.unbought.choice import choose_knowledge
from hor_spark.unbought.knowledge import Knowledge

MAX_ROWS = 10**13
_MOST_SOLD_FREE = 0.1  # of the sales. With more at a price of 0, the column is rather a discount.

_VALID = {
    "count": "whole numbers from 0 up",
    "weight": "finite numbers from 0 up, on every row",
    "outcome": "finite numbers",
    "exposure": "finite numbers from 0 up",
    "dose": "finite numbers",
    "score_column": "probabilities from 0 to 1",
    "reference": "probabilities from 0 to 1",
}


@dataclass(frozen=True)
class Design:
    """What the treatment and outcome columns hold, and how their rows will be counted."""

    knowledge: Knowledge
    arms: tuple[str, ...]  # the control first
    coding: CellCoding
    rows: int
    purchases: int
    smallest_cell: int  # of the control and of the treated arms together
    left_out: dict[str, int]
    extremes: dict[str, tuple[float, float]]  # of a numeric outcome, the weights and the prices
    remarks: Remarks


def take_census(source: Source, options: FitOptions) -> Census:
    """Return the census of the table, in one pass over a few of its columns."""
    with step("Checking treatments and outcomes"):
        return source.census(CensusTaker(counted_columns(options))) or Census()


def read_design(census: Census, options: FitOptions, offered: Collection[str]) -> Design:
    """Return the design. See `choose_knowledge` for `offered`."""
    _check_values(census, options)
    pairs = _by_outcome(census, options)
    knowledge = choose_knowledge(pairs, census.floors, options, offered)
    effect = effect_under(vars(options))
    needs_unbought = knowledge.hides_treatments or not effect.numeric_outcome
    if needs_unbought and all(outcome for _, outcome in pairs):
        raise InputError(
            f"Outcome {options.outcome!r} is never 0. The fit needs unbought rows too."
        )
    treatments = knowledge.read(pairs, options)
    _check_limits(census, treatments, options)
    problems = knowledge.conflicts(options)
    if effect.fits_rates:
        problems += _rate_problems(census, treatments, options)
    if treatments.fractional and options.confounders:
        problems.append(
            "confounders need each row's arm, and this treatment is only a probability."
        )
    if treatments.fractional and effect.is_money:
        problems.append("A profit needs each row's arm, and this treatment is only a probability.")
    raise_all(problems)

    kept = treatments.kept
    lacking = {
        **census.unusable,
        "no outcome": census.pairs.total() - pairs.total(),
        "no treatment": pairs.total() - kept.total(),
    }
    left_out = {why: rows for why, rows in lacking.items() if rows}
    notes = [f"Left out {rows:,} rows with {why}." for why, rows in left_out.items()]
    if census.instant:
        notes.append(
            f"On {census.instant:,} of the rows, {options.outcome!r} is above 0 at no exposure. "
            "Those outcomes count, and add no exposure. If 0 stands for unknown, leave it null."
        )
    low, high = census.extremes.get("outcome", (0.0, 0.0))
    # The value nearest 0 within the outcome's range, where only differences count.
    origin = 0.0 if effect.fits_rates or effect.is_money else min(max(low, 0.0), high)
    doses = census.extremes.get("dose", (0.0, 0.0))
    dose_cut = 0.0 if knowledge.hides_treatments else sum(doses) / 2
    return Design(
        knowledge=knowledge,
        arms=treatments.arms,
        coding=CellCoding(
            treatments.coding, census.strata, origin, treatments.fractional, dose_cut
        ),
        rows=kept.total(),
        purchases=sum(rows for (_, outcome), rows in kept.items() if outcome),
        smallest_cell=_smallest_cell(treatments),
        left_out=left_out,
        extremes=census.extremes,
        remarks=Remarks((*notes, *treatments.notes), treatments.diagnostics),
    )


def _check_values(census: Census, options: FitOptions) -> None:
    for role, value in census.bad_values.items():
        is_dose = role == "dose"
        name = counted_columns(options).treatment if is_dose else getattr(options, role)
        raise InputError(
            f"{'treatment' if is_dose else role} column {name!r} holds {value:g}; "
            f"it must hold {_VALID[role]}."
        )
    for name, value in census.huge_amounts.items():
        raise InputError(
            f"{name!r} holds {value:g}, which is no price, cost or quantity. Correct it, or leave "
            "it empty if it is unknown."
        )
    sold = sum(rows for (_, outcome), rows in census.pairs.items() if as_flag(outcome or "") != 0)
    if census.sold_free > _MOST_SOLD_FREE * (census.sold_free + sold):
        raise InputError(
            f"treatment column {options.treatment!r} holds 0 or less on {census.sold_free:,} rows "
            "with an outcome; it must hold the prices offered, above 0. For depths or amounts, use "
            "a slope."
        )
    if census.unusable[NO_EXPOSURE] and not census.pairs:
        raise InputError(f"exposure {options.exposure!r} is missing on every row.")
    if census.unusable.total() and not census.pairs:
        reasons = ", ".join(f"{rows:,} with {why}" for why, rows in (+census.unusable).items())
        raise InputError(f"Every row is left out: {reasons}.")
    if not census.pairs:
        raise InputError("The table has no rows.")


def _by_outcome(census: Census, options: FitOptions) -> Pairs:
    """Return the rows that have an outcome, with that read as 0 or 1."""
    effect, name = effect_under(vars(options)), repr(options.outcome)
    values = sorted({y for _, y in census.pairs if y is not None})
    if any(as_flag(value) is None for value in values):
        raise InputError(f"Outcome {name} holds {listing(values, 6)}. {effect.outcome_advice}")
    pairs: Pairs = Counter()
    for (treatment, outcome), rows in census.pairs.items():
        if outcome is not None:
            pairs[treatment, as_flag(outcome) or 0] += rows
    if not any(outcome for _, outcome in pairs):
        raise InputError(f"There are no purchases: outcome {name} is never 1.")
    if effect.numeric_outcome and len(set(census.extremes["outcome"])) == 1:
        raise InputError(f"Outcome {name} has the same value on every row.")
    return pairs


def _rate_problems(census: Census, treatments: Treatments, options: FitOptions) -> list[str]:
    lowest, doses = census.extremes["outcome"][0], census.extremes.get("dose", (0.0, 1.0))
    name, effect = repr(counted_columns(options).treatment), effect_under(vars(options))
    is_amount = isinstance(effect, OfDose) and not effect.of_price
    return applying(
        {
            f"Outcome {options.outcome!r} holds {lowest:g}, and a rate cannot be negative. Leave "
            "returns out, or net them against their sales.": lowest < 0,
            f"Treatment {name} has the same value on every row.": doses[0] == doses[1],
            f"unit_cost needs a depth as a share of the price, and {name} runs from {doses[0]:g} "
            f"to {doses[1]:g}.": is_amount
            and options.unit_cost is not None
            and max(map(abs, doses)) > 1,
            f"exposure {options.exposure!r} is 0 on every row.": (
                census.extremes.get("exposure") == (0, 0)
            ),
            f"Treatment {name} holds fractions, and within and exposure need each row's arm. "
            + FOR_NUMBERS: treatments.fractional,
        }
    )


def _check_limits(census: Census, treatments: Treatments, options: FitOptions) -> None:
    if treatments.kept.total() > MAX_ROWS:
        raise InputError(f"The counts add up to more than the limit of {MAX_ROWS:,} rows.")
    most_strata = min(MAX_STRATA, 2**15 // len(treatments.arms))
    if len(census.strata) > most_strata:
        raise InputError(
            f"strata {listing(options.strata)} have more than the limit of {most_strata:,} "
            "values. Group them into bands, or name them under confounders."
        )


def _smallest_cell(treatments: Treatments) -> int:
    cells: Counter[tuple[bool, int]] = Counter()
    for (arm, outcome), rows in treatments.by_arm().items():
        cells[arm == 0, outcome] += rows
    return min(cells.values())
