"""What the estimators of all score equations share."""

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
from hor_spark.estimation.score.search import AtNodeEstimates
from hor_spark.model.amounts import pricing_under
from hor_spark.tree.growing import GrowingNode


@dataclass(frozen=True, kw_only=True)
class ScoreEstimator(Estimator):
    """Its arms cannot be compared by their plain means, so money needs a score equation too."""

    def _search_at_estimates(self, counts: AtNodeEstimates) -> Search:
        split_test = self.variance.split_test(counts, self.rule)
        return Search(counts, self.rule, split_test, on_level=counts.follow)

    def _centred_valuation(self, counter: RowCounter, ratios: tuple[float, ...]) -> Valuation:
        """Return the valuation for a counter whose rows' own terms are μ and w."""
        money, pricing = self.rows.money, pricing_under(vars(self.options), self.rows.arms)
        assert money
        equation = CentredValues(pricing=pricing, kinds=money.kinds, ratios=ratios)
        return Valuation.of(equation, counter, money, self.variance)

    def _with_responses(
        self,
        leaves: Estimates,
        bands: Bands,
        sums: Mapping[GrowingNode, BandSums],
        ratios: Sequence[BandRatios],
        design_effects: Sequence[float],
    ) -> Estimates:
        """Return the leaves' estimates of a dose with their responses by depth."""
        estimates = {}
        for leaf, of_bands, widened in zip(leaves, ratios, design_effects, strict=True):
            slope = float(self.options.estimand.compared(leaves[leaf].effects[0].interval.estimate))
            by_depth = response(bands, sums[leaf], of_bands, slope, max(widened, 1.0))
            estimates[leaf] = leaves[leaf].with_fields(response=[by_depth])
        return estimates

    def search_by_money(self) -> None:
        return None

    def search_by_any_arm(self) -> None:
        return None
