"""Every row's treatment is known, and the effect comes from a Poisson fit of the rows' rates."""

from collections import Counter

import pyarrow as pa

from hor_spark.designs.arms import Pairs, Treatments, require_purchases
from hor_spark.designs.known import Known
from hor_spark.engine.base import Source
from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.profile import Label
from hor_spark.estimation.estimator import Estimator, Problem
from hor_spark.estimation.score.rate_estimator import RateEstimator
from hor_spark.estimation.score.rate_gains import RateGains
from hor_spark.estimation.score.regression import RegressionColumns
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.options import FitOptions


class KnownRates(Known):
    """The treatment is a number, or arms that are compared `within` groups or per `exposure`."""

    def read(self, pairs: Pairs, options: FitOptions, diagnostics: Diagnostics) -> Treatments:
        if not options.estimand.dose:
            return super().read(pairs, options, diagnostics)
        kept = Counter({pair: rows for pair, rows in pairs.items() if pair[0] is not None})
        require_purchases(kept, options)
        arm_of: dict[Label, int] = {"0": 0, "1": 1}  # low doses and high ones
        return Treatments(("0", "1"), ArmCoding(len(arm_of), arm_of, arm_of), kept)

    def column_reader(self, options: FitOptions, schema: pa.Schema) -> RegressionColumns | None:
        return RegressionColumns.of(options, schema) if options.has_regression_terms else None

    def prepare(self, problem: Problem, source: Source) -> Estimator:
        columns = RegressionColumns.of(problem.options, source.schema)
        if problem.options.estimand.is_amount_per_row:
            return RateGains.fitted(problem, columns)
        return RateEstimator.fitted(problem, columns)

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        return "it compares plain means of arms, which this fit does not rest on"
