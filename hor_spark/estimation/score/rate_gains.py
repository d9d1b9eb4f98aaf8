"""A profit or a difference where arms are compared `within` groups.

The rate model gives each row a baseline and centred arms. The tree then splits on the gain per row
that follows from those, as it does with an instrument.
"""

from dataclasses import dataclass, replace
from typing import Self

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms, weight_and_outcome
from hor_spark.estimation.estimator import Problem, Search
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.score.leaves import Solution
from hor_spark.estimation.score.rate_estimator import RateEstimator
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.estimation.score.regression import RegressionColumns
from hor_spark.estimation.score.score_estimator import ScoreEstimator
from hor_spark.model.amounts import pricing_under
from hor_spark.model.router import Router
from hor_spark.tree.large_clusters import information_of_arms


@dataclass(frozen=True, kw_only=True)
class RateGains(ScoreEstimator):
    """Estimates what each arm adds to a row, in money or in the outcome's own units."""

    rates: RateEstimator

    @classmethod
    def fitted(cls, problem: Problem, columns: RegressionColumns) -> Self:
        """Fit the rates of all rows, and return an estimator that sums their gains."""
        rows = replace(problem.rows, all=problem.rows.all.summing(terms=weight_and_outcome))
        rates = RateEstimator.fitted(replace(problem, rows=rows), columns)
        valuation = rates.valuation(rates.rows.all)
        equation = valuation.equation
        if not problem.options.estimand.is_money:
            equation = replace(equation, pricing=pricing_under({}, rows.arms))
        problem = replace(problem, rows=replace(rows, all=valuation.counter), equation=equation)
        return cls(**vars(problem), rates=rates)

    @property
    def root(self) -> Solution[RateModel]:
        return self.rates.root

    def search(self) -> Search:
        counter = self.rows.searching()
        if self._down_weight(information_of_arms(self.rows.purchases / self.rows.total)):
            counter = counter.summing(terms=_down_weighted_terms)
        return self._search(counter, self.rule)

    def valuation(self, counter: RowCounter, router: Router | None = None) -> Valuation:
        return self.rates.valuation(counter, router)


def _down_weighted_terms(block: Block) -> Terms:
    return block["baseline"], block["centred_arms"] * block["down_weight"]
