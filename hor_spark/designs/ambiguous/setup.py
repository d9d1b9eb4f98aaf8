"""The steps before a robust tree grows: score the rows, bin the scores, sample the scenarios."""

from dataclasses import replace
from functools import partial
from operator import attrgetter, itemgetter

import numpy as np

from hor_spark.designs.ambiguous.adversary import Adversary, reference_column
from hor_spark.designs.ambiguous.observed import Observed
from hor_spark.designs.ambiguous.scenarios import Scenarios, ScoreBins, sample_within
from hor_spark.engine.block import SCORE_STEPS, Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.errors import InputError
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.reports import Reference, SampledScenarios, ScoreColumn
from hor_spark.nuisance.sample import draw_sample
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance

_LEVELS = 256  # a reference column is rounded to this many levels to measure scenarios' distances


def needs_sample(options: FitOptions) -> bool:
    """Return whether a model must be learned from the purchases."""
    return not options.score_column or options.compare_imputations


def make_adversary(
    rows: PackedRows, rule: SplitRule, variance: Variance, diagnostics: Diagnostics
) -> Adversary:
    """Score the rows, sample the scenarios, and return the adversary for the split search.

    Also reports the score model, the reference and, if asked for, the comparison with imputation.
    """
    options, counter, features = rule.options, rows.searching(), rows.features
    if options.score_column:
        diagnostics.report(score_model=ScoreColumn(column=options.score_column))
    if needs_sample(options):
        with step("Learning which purchases were discounted"):
            columns = np.arange(len(features))
            bought = attrgetter("bought")
            sample = draw_sample(counter, rows.purchases, options.seed, columns, bought)
            if not options.score_column:
                from hor_spark.designs.ambiguous.score_model import learn_scores

                scorer = learn_scores(sample, features, options, diagnostics)
                counter.blocks.rewrite(scorer)
    with step("Trying out the unknown discounts"):
        by_column = counter.treating(reference_column if options.reference_column else None)
        (table,) = by_column.margins(itemgetter("score"), 1, SCORE_STEPS + 1)
        by_step = Observed.from_table(table, rule.equation)
        bins = ScoreBins.from_counts(by_step.unbought_by_bin, options.score_bins)
        by_bin = np.bincount(bins.of_step, weights=by_step.unbought_by_bin)
        root = replace(by_step, unbought_by_bin=by_bin)
        scenarios = _scenarios(counter, rule, root, bins)
        adversary = Adversary(counter, rule, variance, root, bins, scenarios)
    if options.compare_imputations:
        with step("Imputing discounts"):
            from hor_spark.designs.ambiguous.imputation import compare_imputations

            imputations = compare_imputations(counter, adversary, table, sample, features)
            diagnostics.report(imputations=imputations)
    diagnostics.report(reference=_describe_reference(adversary, bins))
    return adversary


def _scenarios(counter: RowCounter, rule: SplitRule, root: Observed, bins: ScoreBins) -> Scenarios:
    """Sample the scenarios, and measure each one's distance from the reference.

    The reference "paper" is the draw whose overall effect is nearest to no effect. "flat" gives
    every unbought row the stated share. Any other value names a column of probabilities.
    """
    options = rule.options
    drawn = sample_within(bins, options.scenarios, options.share, options.seed)
    if options.reference == "paper":
        overall = rule.value(root.completed(root.shares(drawn))).value
        from_neutral = np.abs(rule.equation.natural(overall) - rule.equation.neutral)
        nearest = int(np.nan_to_num(from_neutral, nan=np.inf).argmin())
        return Scenarios(drawn, np.abs(drawn - drawn[nearest]) @ bins.mass, nearest)
    if options.reference == "flat":
        drawn = np.vstack([np.full(len(bins.mass), np.mean(options.share)), drawn])
        return Scenarios(drawn, np.abs(drawn - drawn[0]) @ bins.mass, 0, stated=True)

    mean = root.reference_discounted / root.unbought
    if (
        options.share
        and not options.share[0] - options.gamma <= mean <= options.share[-1] + options.gamma
    ):
        raise InputError(
            f"reference {options.reference!r} averages {mean:.3f} on unbought rows, which is more "
            f"than gamma ({options.gamma:g}) from share. They cannot both be true."
        )
    by_level = partial(_bin_and_level, bins.of_step)
    (table,) = counter.margins(by_level, 1, len(bins.mass) * _LEVELS)
    mass = (
        Observed.from_table(table, rule.equation).unbought_by_bin.reshape(-1, _LEVELS)
        / root.unbought
    )
    # Half a level is added, so that rounding never lets a scenario past the budget.
    distance = np.full(len(drawn), 0.5 / _LEVELS)
    for level in np.flatnonzero(mass.any(axis=0)):
        distance += np.abs(drawn - (level + 0.5) / _LEVELS) @ mass[:, level]
    drawn = np.vstack([np.zeros(len(bins.mass)), drawn])
    return Scenarios(drawn, np.r_[0.0, distance], 0, stated=True, by_column=True)


def _bin_and_level(of_step: Array, block: Block) -> Array:
    """Return one index per row for its score bin and its reference column's rounded level."""
    return of_step[block["score"]].astype(np.uint32) * _LEVELS + (block["reference"] >> 8)


def _describe_reference(adversary: Adversary, bins: ScoreBins) -> Reference:
    scenarios = adversary.scenarios
    reference = Reference(
        kind="column" if scenarios.by_column else adversary.rule.options.reference,
        share=scenarios.reference_share(adversary.root),
    )
    if scenarios.stated:
        return reference
    return replace(
        reference,
        score=bins.cap.round(6).tolist(),
        discounted=scenarios.drawn[scenarios.reference].round(6).tolist(),
    )


def describe_scenarios(adversary: Adversary) -> SampledScenarios:
    """Summarize the discounted share of all unbought rows over the scenarios, after the search."""
    scenarios = adversary.scenarios
    shares = scenarios.shares(adversary.root, adversary.gamma)
    return SampledScenarios(
        count=len(shares),
        within_budget=len(adversary.affordable),
        score_bins=scenarios.drawn.shape[1],
        treated_share_mean=float(shares.mean()),
        treated_share_sd=float(shares.std()),
        reference_share=float(shares[scenarios.reference]),
        worst_case_share=float(shares[adversary.current[0]]),
    )
