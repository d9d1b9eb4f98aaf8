"""Intervals from witnesses reach as low as the estimate near the changes of a discount does.

"Treat" then needs both estimates beyond break-even, and the interval beside it shows that.
"""

from dataclasses import replace

import numpy as np

from hor_spark.model.effects import Effect
from hor_spark.model.estimates import ArmEffect, Interval, OutcomeMeans
from hor_spark.model.forest import Forest
from hor_spark.model.reports import InstrumentReport
from hor_spark.model.tree import FittedModel
from hor_spark.stats.cells import divide, finite


def with_low_ends_near_changes(model: FittedModel) -> FittedModel:
    """Return the model with its low ends lowered, or as it is if it has no such estimate."""
    report, estimand = model.reports.instrument, model.effect
    if not (report and report.lowers_intervals):
        return model
    contact = float(model.pricing.extra_contact[0])

    def lowered(effect: ArmEffect) -> ArmEffect:
        effect = replace(effect, plain=effect.plain or effect.interval)
        if effect.returns and not estimand.dose:  # receipts give gains, with checks of their own
            ratio = effect if estimand.is_money else _lowered(effect, report, None)
            return replace(ratio, outcome_means=effect.outcome_means)
        if estimand.dose:
            return _lowered_dose(effect, report, estimand)
        return _lowered(effect, report, contact if estimand.is_money else None)

    nodes = tuple(replace(node, effects=tuple(map(lowered, node.effects))) for node in model.nodes)
    model = replace(model, nodes=nodes)
    if isinstance(model, Forest) and model.money and (root := nodes[0].effects[0].outcome_means):
        bands = (
            replace(band, observed=tuple(_marked(own, root.low_factor) for own in band.observed))
            for band in model.money.bands
        )
        model = replace(model, money=replace(model.money, bands=tuple(bands)))
    return model


def _marked(means: OutcomeMeans | None, factor: float | None) -> OutcomeMeans | None:
    return means and replace(means, low_factor=factor)


def _lowered(effect: ArmEffect, report: InstrumentReport, contact: float | None) -> ArmEffect:
    """Return a ratio with its low ends lowered, or with a `contact` cost a gain."""
    estimate, low, _ = (effect.risk_ratio or effect.interval).values
    untreated = (effect.control_rate or 0.0) + (contact or 0.0)
    if contact is not None:  # what treated rows bring, before their contacts
        estimate, low = untreated + estimate, untreated + low
    half_width = np.log(divide(max(estimate, 1e-300), low))
    factor = float(report.low_factor(half_width))

    def ratio(interval: Interval) -> Interval:
        return replace(interval, ci_low=interval.ci_low and interval.ci_low * factor)

    def difference(interval: Interval) -> Interval:
        if interval.ci_low is None:
            return interval
        slack = (1 - factor) * max(untreated + interval.ci_low, 0)
        return replace(interval, ci_low=interval.ci_low - slack)

    return replace(
        effect,
        interval=(ratio if contact is None else difference)(effect.interval),
        risk_ratio=effect.risk_ratio and ratio(effect.risk_ratio),
        risk_difference=effect.risk_difference and difference(effect.risk_difference),
        outcome_means=_marked(effect.outcome_means, finite(factor * float(np.exp(-half_width)))),
    )


def _lowered_dose(effect: ArmEffect, report: InstrumentReport, estimand: Effect) -> ArmEffect:
    """Return the same for a dose, by its ratio at the mean depth of a discount."""
    response = effect.response
    discounted = [b for b in (response.bands if response else ()) if b.depth > 0 and b.purchases]
    if not (response and discounted and estimand.dose):
        return effect
    levels = estimand.dose.level(np.array([band.depth for band in discounted]))
    level = np.average(levels, weights=[band.purchases for band in discounted])
    ends = estimand.compared(effect.interval.values)
    weaker = 1 if level > 0 else 2  # an elasticity's response is weaker at its high end
    factor = float(report.low_factor((ends[0] - ends[weaker]) * level))
    ends[weaker] += np.log(factor) / level
    _, low, high = map(finite, estimand.natural(ends))
    bands = (
        replace(band, ratio=replace(band.ratio, ci_low=band.ratio.ci_low * factor))
        if band in discounted and band.ratio.ci_low and not band.is_reference
        else band
        for band in response.bands
    )
    interval = replace(effect.interval, ci_low=low, ci_high=high)
    return replace(effect, interval=interval, response=replace(response, bands=tuple(bands)))
