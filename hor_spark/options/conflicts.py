"""Options that cannot go together, each with its reason."""

from hor_spark.errors import listing
from hor_spark.options.fit import FitOptions


def applying(rules: dict[str, object]) -> list[str]:
    """Return the reasons whose conditions hold."""
    return [reason for reason, applies in rules.items() if applies]


def conflicts(options: FitOptions) -> list[str]:
    """Return what the options rule out whatever the effect, and whatever is known of the rows."""
    stated = options.model_fields_set
    return applying(
        {
            "score_column replaces the score model: drop it or score_model.": (
                options.score_column and "score_model" in stated
            ),
            "max_features is for a forest: set trees.": options.max_features and not options.trees,
            "stability is for a single tree. A forest's trees are resamples already, and its "
            "importances and out-of-bag check say what holds up.": (
                options.trees and options.stability
            ),
            "compare_scores needs learned scores: drop score_column.": (
                options.score_column and options.compare_scores
            ),
            "share is a lowest and then a highest value.": (
                list(options.share) != sorted(options.share)
            ),
            "reference='flat' needs share: the discounted share of unbought rows.": (
                options.reference == "flat" and not options.share
            ),
            "same_direction is for adversary='sampled': a certificate covers it.": (
                options.adversary == "certified" and "same_direction" in stated
            ),
            "A price or a cost cannot be negative.": any(
                isinstance(amount, float) and amount < 0 for amount in options.amounts.values()
            ),
            "cluster names one column twice.": len(set(options.cluster)) < len(options.cluster),
            "within names one column twice.": len(set(options.within)) < len(options.within),
        }
    )


def robust_only(options: FitOptions, why: str) -> list[str]:
    """Return the problem, if options of the robust tree are set where it is not used."""
    stated = [name for name in options.ROBUST_ONLY if name in options.model_fields_set]
    return [f"{listing(stated)} can only be set for the robust tree. {why}"] if stated else []
