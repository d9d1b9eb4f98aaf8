"""Options that cannot go together, each with its reason."""

from hor_spark.errors import listing
from hor_spark.model.amounts import singles
from hor_spark.options.fit import FitOptions
from hor_spark.stats.effects.named import NamedEffect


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
            "A price, a cost or a quantity cannot be negative.": any(
                isinstance(own, float) and own < 0
                for amount in options.amounts.values()
                for own in singles(amount)
            ),
            "goal='lower' is for a harm, and prices make more of the outcome better. Drop one.": (
                options.goal == "lower" and options.amounts.keys() - {"contact_cost"}
            ),
            "cluster names one column twice.": len(set(options.cluster)) < len(options.cluster),
            "within names one column twice.": len(set(options.within)) < len(options.within),
        }
    )


def price_problems(options: FitOptions, effect: NamedEffect) -> list[str]:
    """Return why the amounts do not suffice to value the arms, if they do not."""
    given = options.amounts.keys()
    if not given or (given == {"contact_cost"} and not effect.is_ratio):
        return []
    if "price" not in given and "contact_cost" in given:
        return ["contact_cost needs price: what a purchase, or one unit of the outcome, brings."]
    if "price" in given and (effect.is_money or given & {"paid_price", "contact_cost"}):
        return []
    return ["Decisions by money need both price and paid_price, or price and contact_cost."]


def robust_only(options: FitOptions, why: str) -> list[str]:
    """Return the problem, if options of the robust tree are set where it is not used."""
    stated = [name for name in options.ROBUST_ONLY if name in options.model_fields_set]
    return [f"{listing(stated)} can only be set for the robust tree. {why}"] if stated else []
