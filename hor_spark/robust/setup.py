"""The steps before a robust tree grows: score the rows, bin the scores, sample the scenarios."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from hor_spark.engine.histograms import Counter
from hor_spark.engine.staging import SCORE_STEPS
from hor_spark.model.bins import Feature
from hor_spark.progress import step
from hor_spark.robust.adversary import Adversary
from hor_spark.robust.observed import Observed
from hor_spark.robust.scenarios import ScoreBins, sample_scenarios
from hor_spark.robust.scorer import pick_purchases
from hor_spark.tree.growing import GrowingTree
from hor_spark.tree.rule import SplitRule

SAMPLE_PURCHASES = 50_000  # the only rows that ever reach the driver


def make_adversary(
    counter: Counter, rule: SplitRule, features: Sequence[Feature], purchases: int
) -> tuple[Adversary, dict[str, Any]]:
    """The adversary, and the report of the score that it rests on."""
    options = rule.options
    report: dict[str, Any] = {"model": "column", "column": options.score_column}
    if not options.score_column:
        with step("Learning which purchases were discounted"):
            from hor_spark.robust.score_model import Purchases, learn_score

            pick = partial(pick_purchases, SAMPLE_PURCHASES / purchases, options.seed)
            sample = Purchases.from_blocks(counter.blocks.gather(pick))
            scorer, report = learn_score(sample, features, options.score_model, options.seed)
            counter.blocks.rewrite(scorer)
    with step("Scoring rows and sampling scenarios"):
        router = GrowingTree(counter.width).router()
        by_step = Observed.from_table(
            counter.tables(router, [0], itemgetter("score"), SCORE_STEPS + 1)[0]
        )
        bins = ScoreBins.from_counts(by_step.unbought_by_bin, options.score_bins)
        by_bin = np.bincount(bins.of_step, weights=by_step.unbought_by_bin)
        root = Observed(by_bin, by_step.full_price, by_step.discounted)
        scenarios = sample_scenarios(bins.cap, options.scenarios, options.seed)
        return Adversary(counter, rule, root, bins, scenarios), report


def describe_scenarios(adversary: Adversary) -> dict[str, Any]:
    shares = adversary.root.shares(adversary.scenarios)
    return {
        "count": len(shares),
        "within_budget": len(adversary.affordable),
        "score_bins": adversary.scenarios.shape[1],
        "treated_share_mean": float(shares.mean()),
        "treated_share_sd": float(shares.std()),
        "reference_share": float(shares[adversary.reference]),
        "worst_case_share": float(shares[adversary.current]),
    }
