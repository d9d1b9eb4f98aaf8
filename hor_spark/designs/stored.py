"""Rebuilding from a stored model its assumptions, and the ensembles that predict from a forest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hor_spark.designs.choice import design_named
from hor_spark.errors import InputError
from hor_spark.estimation.adjusted.ratio import RatioToExpected
from hor_spark.estimation.adjusted.values import AdjustedValues
from hor_spark.estimation.equations import as_means, equation_of
from hor_spark.estimation.money.values import ArmValues, ValueEquation
from hor_spark.estimation.score.centred_values import CentredValues
from hor_spark.model.amounts import pricing_under
from hor_spark.model.forest import Forest
from hor_spark.options import FitOptions
from hor_spark.stats.equation import Equation, Settings
from hor_spark.tree.forest.ensemble import Ensemble
from hor_spark.tree.variance import variance_for


def assumption(stored: Mapping[str, Any]) -> str:
    """Return the assumptions of a model with these stored options, as sentences for a report."""
    design, variance = design_named(stored["unbought"]), variance_for(stored["cluster"])
    return f"{design.assumption(stored)} {variance.assumption()}"


def ensemble_of(forest: Forest) -> Ensemble:
    """Return the ensemble that predicts each row's treatment effects from a stored forest."""
    equation = _equation(forest)
    if len(equation.linear) != forest.cell_shape[-1]:
        raise InputError("This forest is damaged: its leaves do not fit its effect.")
    return Ensemble.of(forest, equation)


def money_ensemble_of(forest: Forest) -> Ensemble:
    """Return the ensemble that predicts each row's gain in money from a stored forest."""
    layout, pricing = forest.row_money().layout, forest.pricing
    equation: ValueEquation
    if layout.ratios:
        equation = CentredValues(
            pricing=pricing,
            kinds=layout.kinds,
            ratios=layout.ratios,
            weighs_paid=bool(layout.weighs_paid),
        )
    else:
        of_means = as_means(_equation(forest))
        equation = ArmValues(pricing=pricing, kinds=layout.kinds, of_means=of_means)
    if layout.slopes is not None:
        slopes = np.array(layout.slopes) if layout.slopes else None
        equation = AdjustedValues(**vars(equation), slopes=slopes)
    router, shares = forest.flat_money()
    if equation.terms != shares.shape[-1]:
        raise InputError("This forest is damaged: its leaves do not fit its prices.")
    bias_factors = forest.row_money().bias_factors or (1.0,)
    return Ensemble(router, shares, equation, forest.features, bias_factors)


def _equation(forest: Forest) -> Equation:
    """Rebuild the equation that the forest was fitted with, from its stored options."""
    options, effect = FitOptions.model_construct(**forest.options), forest.effect
    if effect.is_ratio and forest.reports.adjustment:
        return RatioToExpected()
    if effect.is_amount_per_row and forest.money and forest.money.layout.ratios:
        gains = money_ensemble_of(forest).equation
        assert isinstance(gains, ValueEquation)
        return gains if effect.is_money else replace(gains, pricing=pricing_under({}, forest.arms))
    base_equation = equation_of(effect, Settings(len(forest.arms), effect.is_ratio, forest.pricing))
    return design_named(options.unbought).equation_for(base_equation, options)


def gain_ensemble_of(forest: Forest) -> Ensemble:
    """Return the ensemble that predicts the gains by which each row's action is chosen.

    If the forest's effect is a profit, those are its effects. Otherwise they come from the amounts
    of money in its leaves.
    """
    money_ensemble = money_ensemble_of(forest)
    return ensemble_of(forest) if forest.effect.is_money else money_ensemble
