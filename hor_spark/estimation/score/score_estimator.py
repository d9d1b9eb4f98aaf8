"""The base class of the estimators that solve a score equation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.depth.band_sums import BandSums
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.depth.response import BandRatios, response
from hor_spark.estimation.estimator import Estimator, Search
from hor_spark.estimation.inference import Estimates
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.score.centred_values import CentredValues
from hor_spark.estimation.score.leaves import AtNodeEstimates
from hor_spark.model.amounts import has_cost, pricing_under
from hor_spark.stats.pricing import PAID
from hor_spark.tree.growing import GrowingNode


@dataclass(frozen=True, kw_only=True)
class ScoreEstimator(Estimator):
    """An estimator for arms whose raw means are not comparable.

    Its money is therefore estimated by a score equation too.
    """

    def _search_at_estimates(self, counts: AtNodeEstimates) -> Search:
        """Return a search that counts each node's rows at that node's own estimate."""
        split_test = self.variance.split_test(counts, self.rule)
        return Search(counts, self.rule, split_test, on_level=counts.follow)

    def _centred_valuation(
        self, counter: RowCounter, ratios: tuple[float, ...], is_instrument: bool = False
    ) -> Valuation:
        """Return the valuation for a counter whose two base terms are μ and w.

        `ratios` holds the provisional ratio of each treated arm.
        """
        money_sizes = self.rows.money
        pricing = pricing_under(vars(self.options), self.rows.arms)
        assert money_sizes
        equation = CentredValues(
            pricing=pricing,
            kinds=money_sizes.kinds,
            ratios=ratios,
            weighs_paid=is_instrument and PAID in money_sizes.kinds,
        )
        return Valuation.of(equation, counter, money_sizes, self.variance)

    def _with_responses(
        self,
        leaf_estimates: Estimates,
        bands: Bands,
        sums: Mapping[GrowingNode, BandSums],
        ratios: Sequence[BandRatios],
        design_effects: Sequence[float],
    ) -> Estimates:
        """Add its response by depth to each leaf's estimate of a dose's effect."""
        estimates, is_costed = {}, has_cost(vars(self.options))
        for leaf, band_ratios, design_effect in zip(
            leaf_estimates, ratios, design_effects, strict=True
        ):
            slope = float(
                self.options.estimand.compared(leaf_estimates[leaf].effects[0].interval.estimate)
            )
            # Only a stated exposure is recorded: unbought rows may have no band to count in.
            own = sums[leaf]._replace(size=sums[leaf].size * bool(self.options.exposure))
            by_depth = response(bands, own, band_ratios, slope, max(design_effect, 1.0), is_costed)
            estimates[leaf] = leaf_estimates[leaf].with_fields(response=[by_depth])
        return estimates

    def search_by_money(self) -> Search | None:
        return None
