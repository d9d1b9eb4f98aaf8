"""The steps before a robust tree grows: score the rows, bin the scores, sample the scenarios."""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from hor_spark.engine.histograms import Counter
from hor_spark.engine.staging import SCORE_STEPS, bought
from hor_spark.learning.sample import draw_sample
from hor_spark.model.bins import Feature
from hor_spark.progress import step
from hor_spark.robust.adversary import Adversary
from hor_spark.robust.observed import Observed
from hor_spark.robust.scenarios import ScoreBins, sample_scenarios
from hor_spark.tree.rule import SplitRule


def make_adversary(
    counter: Counter, rule: SplitRule, features: Sequence[Feature], purchases: int
) -> tuple[Adversary, dict[str, Any]]:
    """The adversary, and the report of the score that it rests on."""
    options = rule.options
    report: dict[str, Any] = {"model": "column", "column": options.score_column}
    if not options.score_column:
        with step("Learning which purchases were discounted"):
            from hor_spark.robust.score_model import learn_score

            sample = draw_sample(counter, purchases, options.seed, np.arange(len(features)), bought)
            scorer, report = learn_score(sample, features, options.score_model, options.seed)
            counter.blocks.rewrite(scorer)
    with step("Scoring rows and sampling scenarios"):
        (table,) = counter.margins(itemgetter("score"), 1, SCORE_STEPS + 1)
        by_step = Observed.from_table(table, rule.effect)
        bins = ScoreBins.from_counts(by_step.unbought_by_bin, options.score_bins)
        by_bin = np.bincount(bins.of_step, weights=by_step.unbought_by_bin)
        root = replace(by_step, unbought_by_bin=by_bin)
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
        "worst_case_share": float(shares[adversary.current[0]]),
    }
