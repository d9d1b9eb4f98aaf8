"""Nothing is known of unbought rows' discounts: the paper's case."""

from collections.abc import Mapping
from typing import Any

from hor_spark.designs.ambiguous.range_estimator import RangeEstimator
from hor_spark.designs.ambiguous.setup import needs_sample
from hor_spark.designs.hidden import Hidden
from hor_spark.engine.base import Source
from hor_spark.estimation.estimator import Estimator, Problem
from hor_spark.options import FitOptions


class Ambiguous(Hidden):
    """An adversary undoes the splits that the unknown discounts could explain. Nodes get ranges."""

    name = "ambiguous"

    def learns_from_purchases(self, options: FitOptions) -> bool:
        return needs_sample(options)

    def prepare(self, problem: Problem, source: Source) -> Estimator:
        return RangeEstimator(**vars(problem))

    def assumption(self, options: Mapping[str, Any]) -> str:
        return f"Discounts on unbought visits are unknown. The ranges assume {_assumed(options)}."

    def obstacle_to_targeting(self, options: FitOptions) -> str:
        return "it needs the discounts of unbought rows, or an audit of them"


def _assumed(options: Mapping[str, Any]) -> str:
    """Return the clause that completes "The ranges assume ..." for these stored options."""
    reference, share = options["reference"], options["share"]
    tolerance = f"give or take {100 * options['gamma']:g} points on average"
    if reference == "flat":
        chance = sum(share) / len(share)
        return f"that every unbought visit had a {chance:.1%} chance of one, {tolerance}"
    if reference != "paper":
        return f"that {reference} is each unbought visit's chance of one, {tolerance}"
    never_lowers = "that, in each segment, a discount never lowers the chance of a purchase"
    if not share:
        return f"only {never_lowers}"
    stated = " to ".join(f"{value:.1%}" for value in share)
    return f"{never_lowers}, and that {stated} of unbought visits had one"
