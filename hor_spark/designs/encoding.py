"""Checking a table's profile, and deciding from it how the rows will be coded and counted."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from hor_spark.designs.arms import FOR_NUMBERS, Pairs, Treatments
from hor_spark.designs.attempt import Attempt
from hor_spark.designs.base import Design
from hor_spark.designs.choice import choose_design
from hor_spark.designs.columns import counted_columns, has_market, may_have_market
from hor_spark.engine.base import Source
from hor_spark.engine.coding import CellCoding
from hor_spark.engine.profile import MAX_STRATA, NO_EXPOSURE, Profile, Profiler
from hor_spark.errors import TRY_INIT, InputError, listing, raise_all
from hor_spark.estimation.equations import equation_of
from hor_spark.model.amounts import has_cost, pricing_under
from hor_spark.model.diagnostics import CORRECTED, Diagnostics
from hor_spark.model.effects import Effect
from hor_spark.model.funnel import Receipts
from hor_spark.model.spellings import as_flag
from hor_spark.options import FitOptions
from hor_spark.options.fit import ReadOptions
from hor_spark.options.support import KNOWN, applying, conflicts
from hor_spark.progress import step
from hor_spark.stats.equation import Equation, Settings

MAX_ROWS = 10**13  # keeps sums of counts exact, even as floats
# If a larger share of the sales has a price of 0, the column probably holds discounts, not prices.
_MOST_SOLD_FREE = 0.1

# What each role's column must hold, in the words of the error message.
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
class Encoding:
    """What the treatment and outcome columns hold, and how their rows will be counted."""

    attempt: Attempt
    options: FitOptions  # with the defaults that depend on the rows
    design: Design
    equation: Equation  # computes the effect from the count tables
    arms: tuple[str, ...]  # the control first
    coding: CellCoding
    rows: int
    purchases: int
    pairs: Pairs  # of the rows that the fit uses
    left_out: dict[str, int]  # the number of rows dropped for each reason
    extremes: dict[str, tuple[float, float]]  # (min, max) of the outcome, weight, dose, etc.
    receipts: Receipts | None  # if the rows are visits from those, and gains are to be net

    @property
    def has_market(self) -> bool:
        """Whether rows are valued with their siblings. That takes their arms, or an instrument."""
        is_exempt = self.coding.fractional or self.receipts
        return has_market(self.options, self.design) and not is_exempt

    def stored_options(self) -> dict[str, Any]:
        """Return the options to store in the model: all but the engine and the reader's options."""
        stored = self.options.model_dump(mode="json", exclude={"engine", *ReadOptions.names()})
        return stored | {"unbought": self.design.name}


def take_profile(source: Source, attempt: Attempt) -> Profile:
    """Profile the table in one pass: row counts by treatment and outcome, and value ranges."""
    with step("Checking treatments and outcomes"):
        roles = counted_columns(attempt.options, attempt.repairs)
        return source.profile(Profiler(roles)) or Profile()


def encode(
    profile: Profile, attempt: Attempt, offered: Collection[str], diagnostics: Diagnostics
) -> Encoding:
    """Check the table's profile, and choose the design, the arms and the equation.

    Raises `InputError` if the rows cannot be fitted with these options, and adds a diagnostic for
    rows that are dropped. See `choose_design` for `offered`.
    """
    options = attempt.options
    _check_values(profile, options)
    pairs, effect = _by_outcome(profile, options), options.estimand
    design = choose_design(pairs, profile.floors, options, offered)
    needs_unbought = design.hides_treatments or not effect.numeric_outcome
    if needs_unbought and all(outcome for _, outcome in pairs):
        raise InputError(
            f"Outcome {options.outcome!r} is never 0. The fit needs unbought rows too. {TRY_INIT}"
        )
    treatments = design.read(pairs, options, diagnostics)
    _check_limits(profile, treatments, options)
    raise_all(conflicts(options, design.name or KNOWN) + _problems(profile, treatments, options))
    left_out = _left_out(profile, pairs, treatments)
    for why, rows in left_out.items():
        diagnostics.add("rows_left_out", CORRECTED, rows=rows, why=why)
    if profile.sales_at_zero_exposure:
        diagnostics.add(
            "outcome_without_exposure", rows=profile.sales_at_zero_exposure, outcome=options.outcome
        )

    options = options.for_cells(_smallest_cell(treatments))
    coding = _cell_coding(profile, treatments, design, effect)
    settings = Settings(
        arms=len(treatments.arms),
        is_ratio=effect.is_ratio or (effect.fits_rates and not effect.dose),
        pricing=pricing_under(vars(options), treatments.arms),
        continuity=options.continuity,
        weighted=bool(options.weight or options.weighted_confounders),
        origin=coding.origin,
    )
    funnel = diagnostics.reports.funnel
    is_net = may_have_market(options) and not options.market and "market" not in options.turned_off
    return Encoding(
        receipts=funnel.receipts if funnel and is_net else None,
        attempt=attempt,
        options=options,
        design=design,
        equation=design.equation_for(equation_of(effect, settings), options),
        arms=treatments.arms,
        coding=coding,
        rows=treatments.kept.total(),
        purchases=sum(rows for (_, outcome), rows in treatments.kept.items() if outcome),
        pairs=treatments.kept,
        left_out=left_out,
        extremes=profile.extremes,
    )


def _left_out(profile: Profile, pairs: Pairs, treatments: Treatments) -> dict[str, int]:
    """Return the number of rows that the fit drops, by reason."""
    dropped = {
        **profile.unusable,
        "no outcome": profile.pairs.total() - pairs.total(),
        "no treatment": pairs.total() - treatments.kept.total(),
    }
    return {reason: rows for reason, rows in dropped.items() if rows}


def _cell_coding(
    profile: Profile, treatments: Treatments, design: Design, effect: Effect
) -> CellCoding:
    """Return the coding that assigns each row to a cell: its stratum, arm and outcome."""
    low, high = profile.extremes.get("outcome", (0.0, 0.0))
    # Where only differences count, outcomes are summed from the value nearest 0 in their range.
    origin = 0.0 if effect.fits_rates or effect.is_money else min(max(low, 0.0), high)
    dose_cut = 0.0 if design.hides_treatments else sum(profile.extremes.get("dose", (0, 0))) / 2
    return CellCoding(treatments.coding, profile.strata, origin, treatments.fractional, dose_cut)


def _problems(profile: Profile, treatments: Treatments, options: FitOptions) -> list[str]:
    """Return an error message for each way in which the rows do not suit the options."""
    effect = options.estimand
    problems = _rate_problems(profile, treatments, options) if effect.fits_rates else []
    is_yes_no = profile.extremes.get("outcome", (0, 1)) == (0, 1)
    lacks_price = options.margin and options.price and not options.stated_among(["price"])
    is_probability = "each row's arm, and this treatment is only a probability."
    return problems + applying(
        {
            f"confounders need {is_probability}": treatments.fractional
            and options.weighted_confounders,
            f"margin needs price here: {options.outcome!r} is a yes or no, and not money.": (
                lacks_price and is_yes_no
            ),
            f"A profit needs {is_probability}": treatments.fractional and effect.is_money,
        }
    )


def _check_values(profile: Profile, options: FitOptions) -> None:
    """Raise `InputError` if a column holds invalid values, or if no usable row is left."""
    for role, value in profile.bad_values.items():
        is_dose = role == "dose"
        name = counted_columns(options).treatment if is_dose else getattr(options, role)
        raise InputError(
            f"{'treatment' if is_dose else role} column {name!r} holds {value:g}; "
            f"it must hold {_VALID[role]}."
        )
    for name, value in profile.huge_amounts.items():
        raise InputError(
            f"{name!r} holds {value:g}, which is no price, cost or quantity. Correct it, or leave "
            "it empty if it is unknown."
        )
    sold = sum(rows for (_, outcome), rows in profile.pairs.items() if as_flag(outcome or "") != 0)
    if profile.sales_without_price > _MOST_SOLD_FREE * (profile.sales_without_price + sold):
        raise InputError(
            f"treatment column {options.treatment!r} holds 0 or less on "
            f"{profile.sales_without_price:,} rows "
            "with an outcome; it must hold the prices offered, above 0. For depths or amounts, use "
            "a slope."
        )
    if profile.unusable[NO_EXPOSURE] and not profile.pairs:
        raise InputError(f"exposure {options.exposure!r} is missing on every row.")
    if profile.unusable.total() and not profile.pairs:
        reasons = ", ".join(f"{rows:,} with {why}" for why, rows in (+profile.unusable).items())
        raise InputError(f"Every row is left out: {reasons}.")
    if not profile.pairs:
        raise InputError("The table has no rows.")


def _by_outcome(profile: Profile, options: FitOptions) -> Pairs:
    """Return row counts by (treatment label, outcome as 0 or 1), without missing outcomes."""
    effect, name = options.estimand, repr(options.outcome)
    values = sorted({y for _, y in profile.pairs if y is not None})
    if any(as_flag(value) is None for value in values):
        hint = f" {TRY_INIT}" * ("0" not in values and not effect.numeric_outcome)
        advice = _outcome_advice(effect) + hint
        raise InputError(f"Outcome {name} holds {listing(values, 6)}. {advice}")
    pairs: Pairs = Counter()
    for (treatment, outcome), rows in profile.pairs.items():
        if outcome is not None:
            pairs[treatment, as_flag(outcome) or 0] += rows
    if not any(outcome for _, outcome in pairs):
        raise InputError(f"There are no purchases: outcome {name} is never 1.")
    if effect.numeric_outcome and len(set(profile.extremes["outcome"])) == 1:
        raise InputError(f"Outcome {name} has the same value on every row.")
    return pairs


def _outcome_advice(effect: Effect) -> str:
    if not effect.numeric_outcome:
        return (
            "A ratio needs 0/1, true/false, yes/no or Y/N; a numeric outcome needs a difference in "
            "means (effect='difference'), or a rate (exposure, within, or a slope)."
        )
    if effect.fits_rates:
        return "That is text, and a rate needs a yes/no column, or numbers such as units."
    if effect.is_money:
        return "That is text, and a profit needs a yes/no column, or the units sold."
    return "That is text, and a difference needs a numeric or yes/no column."


def _rate_problems(profile: Profile, treatments: Treatments, options: FitOptions) -> list[str]:
    """Return an error message for each reason why a rate model cannot be fitted to the rows."""
    lowest, doses = profile.extremes["outcome"][0], profile.extremes.get("dose", (0.0, 1.0))
    name, effect = repr(counted_columns(options).treatment), options.estimand
    is_amount = effect.dose and not effect.dose.of_price
    return applying(
        {
            f"Outcome {options.outcome!r} holds {lowest:g}, and a rate cannot be negative. Leave "
            "returns out, or net them against their sales."
            + " For a difference, strata can take the place of within."
            * effect.is_amount_per_row: (lowest < 0),
            f"Treatment {name} has the same value on every row.": doses[0] == doses[1],
            f"unit_cost needs a depth as a share of the price, and {name} runs from {doses[0]:g} "
            f"to {doses[1]:g}.": is_amount and has_cost(vars(options)) and max(map(abs, doses)) > 1,
            f"exposure {options.exposure!r} is 0 on every row.": (
                profile.extremes.get("exposure") == (0, 0)
            ),
            f"Treatment {name} is a probability, and within and exposure need each row's arm. "
            + FOR_NUMBERS: treatments.fractional,
        }
    )


def _check_limits(profile: Profile, treatments: Treatments, options: FitOptions) -> None:
    if treatments.kept.total() > MAX_ROWS:
        raise InputError(f"The counts add up to more than the limit of {MAX_ROWS:,} rows.")
    most_strata = min(MAX_STRATA, 2**15 // len(treatments.arms))
    if len(profile.strata) > most_strata:
        raise InputError(
            f"strata {listing(options.strata)} have more than the limit of {most_strata:,} "
            "values. Group them into bands, or name them under confounders."
        )


def _smallest_cell(treatments: Treatments) -> int:
    """Return the smallest non-empty cell count of the table control/treated × bought/unbought."""
    cells: Counter[tuple[bool, int]] = Counter()
    for (arm, outcome), rows in treatments.by_arm().items():
        cells[arm == 0, outcome] += rows
    return min(cells.values())
