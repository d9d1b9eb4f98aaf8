"""Options that cannot go together, each with its reason."""

from typing import TYPE_CHECKING

from hor_spark.errors import listing

if TYPE_CHECKING:
    from hor_spark.options import FitOptions


def conflicts(options: "FitOptions") -> list[str]:
    """What the options alone rule out."""
    stated, difference = options.model_fields_set, options.effect == "difference"
    rules = {
        "score_column replaces the score model: drop it or score_model.": options.score_column
        and "score_model" in stated,
        "min_ratio compares ratios. For a difference, set min_difference.": difference
        and "min_ratio" in stated
        and options.min_ratio != 1,
        "continuity corrects ratios, and has no part in a difference.": difference
        and "continuity" in stated
        and options.continuity,
        "min_difference needs effect='difference'. For a ratio, set min_ratio.": not difference
        and options.min_difference,
        "max_features is for a forest: set trees.": options.max_features and not options.trees,
        "stability is for a single tree. A forest's trees are resamples already, and its "
        "importances and out-of-bag check say what holds up.": options.trees and options.stability,
        "compare_scores needs learned scores: drop score_column.": options.score_column
        and options.compare_scores,
        "share is a lowest and then a highest value.": list(options.share) != sorted(options.share),
        "reference='flat' needs share: the discounted share of unbought rows.": (
            options.reference == "flat" and not options.share
        ),
        "unbought='untargeted' needs treated_share: the discounted share of all rows.": (
            options.unbought == "untargeted" and not options.treated_share
        ),
        "treated_share is for unbought='untargeted'. To narrow the ranges of an ambiguous fit, "
        "set share.": options.treated_share and options.unbought != "untargeted",
        "same_direction is for adversary='sampled': a certificate covers it.": (
            options.adversary == "certified" and "same_direction" in stated
        ),
        "Prices are for a yes/no purchase with a ratio. A difference is already in the outcome's "
        "own units.": difference and options.amounts,
        "A price or a cost cannot be negative.": any(
            isinstance(amount, float) and amount < 0 for amount in options.amounts.values()
        ),
        "cluster names one column twice.": len(set(options.cluster)) < len(options.cluster),
    }
    found = [reason for reason, applies in rules.items() if applies]
    return found + (
        unknown_treatment_conflicts(options, options.unbought) if options.unbought else []
    )


def unknown_treatment_conflicts(options: "FitOptions", mode: str) -> list[str]:
    """What cannot be done with this kind of knowledge about unbought rows."""
    beliefs = [name for name in options.AMBIGUOUS_ONLY if name in options.model_fields_set]
    rules = {
        "A forest needs an effect for each row, and unknown discounts leave only ranges. Use the "
        "robust tree, or an audit.": options.trees and mode == "ambiguous",
        "confounders need every row's treatment, to learn its propensity from.": (
            options.confounders
        ),
        "strata need every row's treatment or an audit: the result would depend on the unknown "
        "discounts of each stratum. Make the column a feature instead.": options.strata
        and mode != "audit",
        f"{listing(beliefs)} can only be set for unbought='ambiguous': with {mode!r} there are no "
        "scenarios and no adversary.": beliefs and mode != "ambiguous",
    }
    return [reason for reason, applies in rules.items() if applies]


def robust_only(options: "FitOptions", why: str) -> list[str]:
    stated = [name for name in options.ROBUST_ONLY if name in options.model_fields_set]
    return [f"{listing(stated)} can only be set for the robust tree. {why}"] if stated else []
