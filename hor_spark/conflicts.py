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
        "cluster names one column twice.": len(set(options.cluster)) < len(options.cluster),
    }
    found = [reason for reason, applies in rules.items() if applies]
    return found + (unknown_treatment_conflicts(options) if options.unbought else [])


def unknown_treatment_conflicts(options: "FitOptions") -> list[str]:
    """What cannot be done while the treatment of unbought rows is unknown."""
    rules = {
        "A forest needs every row's treatment: without it there is no effect per row to rank by. "
        "Use the robust tree.": options.trees,
        "confounders need every row's treatment, to learn its propensity from.": (
            options.confounders
        ),
        "strata need every row's treatment: a range or a certificate would depend on the unknown "
        "discounts of each stratum. Make the column a feature instead.": options.strata,
    }
    return [reason for reason, applies in rules.items() if applies]


def robust_only(options: "FitOptions", why: str) -> list[str]:
    stated = [name for name in options.ROBUST_ONLY if name in options.model_fields_set]
    return [f"{listing(stated)} can only be set for the robust tree. {why}"] if stated else []
