"""Which options go together. Every refusal that needs no look at the rows is in this file.

`scripts/reference.py` writes the support matrix of docs/options.md by asking `conflicts`.
"""

from collections.abc import Mapping

from hor_spark.errors import listing
from hor_spark.model.amounts import columns_of, has_cost, singles
from hor_spark.model.effects import Effect, effect_under
from hor_spark.options import FitOptions
from hor_spark.options.fit import UNBOUGHT

KNOWN = "known"  # the design in which every row shows its treatment. `UNBOUGHT` lists the others.
_WITH_INSTRUMENT = ("witness", "instrument")
# The options that state what each design rests on. They hold for a model's new data too.
_PARAMETERS = {
    KNOWN: ("within", "exposure"),
    "ambiguous": ("share", "reference", "gamma"),
    "untargeted": ("treated_share",),
    "witness": ("user", "item", "store", "time", "witness_hours", "day_zone", "depth"),
    "instrument": ("instrument", "within", "depth"),
}

Rules = dict[str, object]  # each reason to refuse, with whether it applies


def parameters_of(design: str | None) -> tuple[str, ...]:
    """Return the options that belong to a design. None stands for known treatments."""
    return _PARAMETERS.get(design or KNOWN, ())


def adjustments_refused_by(design: str | None) -> tuple[str, ...]:
    """Return which of `confounders`, `strata` and `weight` this design cannot use."""
    if design in (None, KNOWN):
        return ()
    if design == "audit":
        return ("confounders",)
    return ("confounders", "strata", *["weight"] * (design in _WITH_INSTRUMENT))


def conflicts(options: FitOptions, design: str | None = None) -> list[str]:
    """Return a message for each conflict among the options. The list is empty if there is none.

    If the options name no design, pass as `design` the one that was chosen from the rows, once they
    have been read.
    """
    effect, design = options.estimand, options.unbought or design
    rules = _for_every_fit(options) | _for_effect(options, effect) | _misplaced(options, effect)
    if design == KNOWN:
        return applying(rules) + robust_only(
            options, "Here the treatment of unbought rows is known."
        )
    if design:
        rules |= _for_hidden_treatments(options, effect, design)
    if design in _WITH_INSTRUMENT:
        rules |= _for_instruments(options, effect, design)
    return applying(rules)


def applying(rules: Rules) -> list[str]:
    """Return the messages of the rules whose conditions are true."""
    return [reason for reason, applies in rules.items() if applies]


def _for_every_fit(options: FitOptions) -> Rules:
    stated = options.model_fields_set
    numbers = [single for amount in options.amounts.values() for single in singles(amount)]
    return {
        "score_column replaces the score model: drop it or score_model.": (
            options.score_column and "score_model" in stated
        ),
        "max_features is for a forest: set trees.": options.max_features and not options.trees,
        "stability is for a single tree. A forest's trees are resamples already, and its "
        "importances and out-of-bag check say what holds up.": options.trees and options.stability,
        "compare_scores needs learned scores: drop score_column.": (
            options.score_column and options.compare_scores
        ),
        "share is a lowest and then a highest value.": list(options.share) != sorted(options.share),
        "reference='flat' needs share: the discounted share of unbought rows.": (
            options.reference == "flat" and not options.share
        ),
        "same_direction is for adversary='sampled': a certificate covers it.": (
            options.adversary == "certified" and "same_direction" in stated
        ),
        "A price, a cost or a quantity cannot be negative.": any(
            isinstance(number, float) and number < 0 for number in numbers
        ),
        "goal='lower' is for a harm, but with prices the outcome must be what earns the money. "
        "Turn it round, as from 'churned' to 'stayed', and drop goal.": (
            options.goal == "lower" and options.amounts.keys() - {"contact_cost"}
        ),
        "margin stands in for unit_cost. Give one of them.": (
            options.margin is not None and options.unit_cost is not None
        ),
        "cluster names one column twice.": len(set(options.cluster)) < len(options.cluster),
        "within names one column twice.": len(set(options.within)) < len(options.within),
    }


def _for_effect(options: FitOptions, effect: Effect) -> Rules:
    stated, label, dose = options.model_fields_set, effect.label, effect.dose
    article = "an" if label[0] in "aeiou" else "a"
    is_difference = effect.is_amount_per_row
    is_slope, lacks_price = dose and not dose.of_price, options.price is None
    has_amounts_of_arms = isinstance(options.paid_price, dict) or (
        options.amounts.keys() & {"contact_cost", "quantity"}
    )
    return {
        "min_difference is for a difference or an elasticity. For a ratio, set min_ratio.": (
            effect.is_ratio and options.min_difference
        ),
        f"min_ratio compares ratios. For {article} {label}, set min_difference.": (
            not effect.is_ratio and "min_ratio" in stated and options.min_ratio != 1
        ),
        "continuity corrects ratios, and has no part in a difference.": (
            is_difference and "continuity" in stated and options.continuity
        ),
        "Prices are for a ratio or a profit. A difference is already in the outcome's own units.": (
            is_difference and not effect.is_money and options.amounts.keys() - {"contact_cost"}
        ),
        f"continuity corrects counts, and has no part in this {label}.": (
            effect.fits_rates and options.continuity and not is_difference
        ),
        f"paid_price has no part in this {label}. Costs need price.": (
            dose and options.paid_price is not None and lacks_price
        ),
        "The best depth needs price, the regular one, beside unit_cost or margin.": (
            is_slope and has_cost(vars(options)) and lacks_price
        ),
        "depth is for an elasticity. A slope is that of the treatment itself.": (
            is_slope and options.depth
        ),
        f"contact_cost, quantity and prices by arm need arms, and this {label} has none. Make the "
        "units sold its outcome, or store the depths as text.": dose and has_amounts_of_arms,
        f"probabilities are those of a yes/no treatment, and this {label} has none.": (
            dose and options.probabilities
        ),
        f"control names an arm, and this {label} has none.": dose and options.control is not None,
    }


def _misplaced(options: FitOptions, effect: Effect) -> Rules:
    """Return the rules for options that belong to another design, or to another effect."""
    given, allowed = options.stated(), parameters_of(options.unbought)
    rules: Rules = {
        _designs_that_take(name): given.get(name) and name not in allowed
        for name in options.OF_DESIGNS
    }
    lacks_rate_model = not (options.unbought or effect.fits_rates)
    return rules | {
        f"exposure needs a risk ratio, a slope, an elasticity or within, and not effect="
        f"{effect.name!r} alone.": lacks_rate_model and options.exposure,
    }


def _designs_that_take(option: str) -> str:
    """Return the message for a misplaced option, which names the designs that it is for."""
    names = [repr(design) for design in UNBOUGHT if option in parameters_of(design)]
    uses = [f"unbought={' or '.join(names)}"] if names else []
    if option in parameters_of(KNOWN):
        uses.append("a treatment that is known on every row")
    advice = " To narrow the ranges of an ambiguous fit, set share." * (option == "treated_share")
    return f"{option} is for {', or '.join(uses)}.{advice}"


def _for_hidden_treatments(options: FitOptions, effect: Effect, design: str) -> Rules:
    """Return the rules for a design in which unbought rows do not show their treatment."""
    gives_ranges, has_instrument = design == "ambiguous", design in _WITH_INSTRUMENT
    refused = [name for name in adjustments_refused_by(design) if getattr(options, name)]
    for_adversary = options.stated_among(options.AMBIGUOUS_ONLY)
    return {
        "A forest needs an effect for each row, and unknown discounts leave only ranges. Use the "
        "robust tree, or an audit.": gives_ranges and options.trees,
        "unbought='untargeted' needs treated_share: the discounted share of all rows.": (
            design == "untargeted" and not options.treated_share
        ),
        "confounders need every row's treatment, to learn its propensity from.": (
            "confounders" in refused
        ),
        "strata need every row's treatment or an audit: the result would depend on the unknown "
        "discounts of each stratum. Make the column a feature instead.": (
            "strata" in refused and not has_instrument
        ),
        "strata need every row's treatment. An instrument is compared `within` groups, and a "
        "witness within products and days.": "strata" in refused and has_instrument,
        "weight cannot go with an instrument, which weights the rows by itself.": (
            "weight" in refused
        ),
        f"unbought={design!r} only tells discounted from not. effect={effect.name!r} needs the "
        "treatment on every row, witnesses or an instrument.": effect.dose and not has_instrument,
        "within and exposure need every row's treatment. Use HORTree.": (
            effect.fits_rates and not effect.dose and not options.unbought
        ),
        "contact_cost must be a number here: it is not known which unbought rows had one.": (
            columns_of(options.contact_cost)
        ),
        f"effect={effect.name!r} needs estimates, and these logs give ranges. Use witnesses, an "
        "instrument or an audit, or fit a ratio with the same prices.": (
            effect.is_money and gives_ranges
        ),
        # An instrument that proves weak leaves the fit to the adversary, which then reads them.
        f"{listing(for_adversary)} can only be set for unbought='ambiguous': with {design!r} there "
        "are no scenarios and no adversary.": for_adversary
        and not (gives_ranges or has_instrument),
    }


def _for_instruments(options: FitOptions, effect: Effect, design: str) -> Rules:
    item = options.item if design == "witness" else None
    return {
        "depth is for an elasticity.": options.depth and not effect.dose,
        f"unbought={design!r} estimates the factor by which a discount changes the purchase rate, "
        f"so it cannot give effect={effect.name!r}. Each segment's decision has its extra "
        "purchases.": effect.numeric_outcome and not (effect.fits_rates or effect.is_money),
        "continuity corrects counts, and has no part in an instrument's estimate.": (
            "continuity" in options.model_fields_set and options.continuity
        ),
        f"cluster must hold {item!r}: a product's visits share their readings, so they are never "
        "independent.": item and item not in options.cluster,
        f"{item!r} cannot be both user and item.": item and item == options.user,
    }


def missing_amounts(options: FitOptions) -> list[str]:
    """Return a message if the prices and costs that are set need another one that is not.

    Call this after a visit table has supplied its own price columns.
    """
    given, effect = options.amounts.keys(), options.estimand
    if effect.dose:
        lacks_price = options.unbought and has_cost(vars(options)) and "price" not in given
        return applying(
            {"With hidden discounts, a cost needs price: the regular one.": lacks_price}
        )
    if effect.is_money and "price" not in given:
        return [
            f"effect={effect.name!r} needs price: what a purchase brings. If the outcome is money "
            "already, give its margin."
        ]
    if not given or (given == {"contact_cost"} and not effect.is_ratio):
        return []
    if "price" not in given and "contact_cost" in given:
        return ["contact_cost needs price: what a purchase, or one unit of the outcome, brings."]
    if "price" in given and (effect.is_money or given & {"paid_price", "contact_cost"}):
        return []
    return ["Decisions by money need both price and paid_price, or price and contact_cost."]


def robust_only(options: FitOptions, why: str) -> list[str]:
    """Return a message if any option of the robust tree is set. `why` is its last sentence."""
    stated = options.stated_among(options.ROBUST_ONLY)
    return [f"{listing(stated)} can only be set for the robust tree. {why}"] if stated else []


def policy_conflicts(stored: Mapping[str, object]) -> list[str]:
    """Return the reasons why a model with these stored options cannot give a policy, if any."""
    is_of_dose = effect_under(stored).dose
    return applying(
        {
            "A policy of depths needs a tree: a forest has no intervals for its rows' curves. Fit "
            "the same options without trees.": is_of_dose and stored["trees"],
            "A policy of depths is for sales, and this outcome is a harm.": (
                is_of_dose and stored["goal"] == "lower"
            ),
            "A policy needs estimates, and this model has ranges. Fit with witnesses, an "
            "instrument or an audit.": stored["unbought"] == "ambiguous",
        }
    )
