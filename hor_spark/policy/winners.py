"""Allow for picking the best of several arms or depths, whose estimate noise has flattered."""

from dataclasses import replace

import numpy as np

from hor_spark.estimation.moves import Move, moved, moved_interval
from hor_spark.model.estimates import Band
from hor_spark.model.tree import FittedModel, InSample, Node
from hor_spark.policy.offers import Offers, outcome_means_of
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95
from hor_spark.stats.pricing import Pricing
from hor_spark.stats.selection import SHARED_CONTROL, dunnett, winners_bias


def without_winners_bias(model: FittedModel, node: Node, pricing: Pricing) -> Node:
    """Return the node with its most gainful action lowered by the bias of being picked."""
    if not model.allows_for_search:
        return node
    if rivals := _rival_bands(node):
        return _with_bands(node, rivals, _band_debiasing(node, rivals))
    if len(node.effects) == 1:
        return node
    found = node.as_found()
    offers = Offers.of(outcome_means_of(model, found), pricing)
    gains = np.where(model.scarce_arms(node), np.nan, offers.gain)
    moves = _debiasing(gains, offers.error, _correlations(node))
    effects = (
        moved(effect, model.effect, pricing, arm, of_gain=move)[0]
        for arm, (effect, move) in enumerate(zip(node.effects, moves, strict=True))
    )
    return replace(node, effects=tuple(effects), in_sample=InSample(found.effects, ()))


def at_dunnetts_level(model: FittedModel, node: Node, pricing: Pricing) -> Node | None:
    """Return the node with intervals that hold for all its actions at once; None if it has one."""
    if not model.allows_for_search:
        return None
    if rivals := _rival_bands(node):
        return _with_bands(node, rivals, [_widening(len(rivals), SHARED_CONTROL)] * len(rivals))
    is_known = np.array([effect.interval.estimate is not None for effect in node.effects])
    if (arms := int(is_known.sum())) < 2:
        return None
    pairs = _correlations(node)[np.ix_(is_known, is_known)][np.triu_indices(arms, 1)]
    move = _widening(arms, float(pairs.mean()))
    scale = "of_gain" if model.prices_by_row else "of_effect"  # the one that gives the verdict
    effects = (
        moved(effect, model.effect, pricing, arm, **{scale: move})[0]
        for arm, effect in enumerate(node.effects)
    )
    return replace(node, effects=tuple(effects))


def _widening(actions: int, correlation: float) -> Move:
    critical = dunnett(actions, round(min(max(correlation, 0.0), 0.95), 2))
    return Move(widening=(critical / Z_95) ** 2 - 1)


def _debiasing(gains: Array, errors: Array, correlations: Array) -> list[Move]:
    """Return a move for each action: down by its bias for the largest gain, and none for others."""
    moves = [Move()] * len(gains)
    known = np.flatnonzero(np.isfinite(gains) & (errors > 0))
    if len(known) > 1:
        covariance = (correlations * np.outer(errors, errors))[np.ix_(known, known)]
        best = known[gains[known].argmax()]
        moves[best] = Move(shift=-winners_bias(gains[known], covariance) / float(errors[best]))
    return moves


def _correlations(node: Node) -> Array:
    """Return the correlations [arm, arm] of the treated arms' errors, with 0 where unknown."""
    covariance = np.nan_to_num(np.array(node.covariance, dtype=float))
    errors = np.sqrt(np.diag(covariance))
    return np.maximum(divide(covariance, np.outer(errors, errors), 0.0), np.eye(len(errors)))


def _rival_bands(node: Node) -> list[Band]:
    """Return the deeper bands, if there are several and each is valued by its own ratio.

    Along one curve all depths share one estimate, and picking among them flatters none.
    """
    response = node.effects[0].response
    if not (response and response.margin and response.disagrees):
        return []
    reference = next((band.depth for band in response.bands if band.is_reference), np.inf)
    bands = [b for b in response.bands if b.depth > reference and (b.ratio.values > 0).all()]
    return bands if len(bands) > 1 else []


def _band_debiasing(node: Node, rivals: list[Band]) -> list[Move]:
    response = node.effects[0].response
    assert response and response.margin
    ratios, lows, highs = np.array([band.ratio.values for band in rivals]).T
    profits = ratios * response.margin.at(np.array([band.depth for band in rivals]))
    errors = np.abs(profits) * np.log(highs / lows) / (2 * Z_95)
    return _debiasing(profits, errors, np.maximum(np.eye(len(rivals)), SHARED_CONTROL))


def _with_bands(node: Node, rivals: list[Band], moves: list[Move]) -> Node:
    (effect,) = node.effects
    assert effect.response
    changed = {
        band: replace(band, ratio=moved_interval(band.ratio, move, is_ratio=True))
        for band, move in zip(rivals, moves, strict=True)
    }
    bands = tuple(changed.get(band, band) for band in effect.response.bands)
    response = replace(effect.response, bands=bands)
    return replace(node, effects=(replace(effect, response=response),))
