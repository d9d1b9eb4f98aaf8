"""What each depth of discount does to a segment's sales, and what that earns.

Take sales of B at regular prices, whose goods cost C. A discount d multiplies them by R, and other
products lose L of earnings for each 1 of B. Then

    markdown = B·R·d        net gain = B·(R·(1 − d) − 1 − L) − C·(R − 1)

Both are linear in B and C. So a group's figures are the sums of its rows', at any margins.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hor_spark.model.effects import DoseScale
from hor_spark.model.estimates import Band
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.returns import lost_by_siblings, siblings_loss, switched_share
from hor_spark.stats.cells import Array, divide

NO_ESTIMATE, REGULAR_UNSEEN, OUT_OF_SCOPE = "no_estimate", "regular_price_unseen", "unseen_value"
# The checks by which a gain is an upper bound. The first two hold for all segments.
GROSS_ONLY = ("no_market", "switching_hidden", "switching_unknown")
_NEAR = 0.02  # a depth this close to one in the data counts as seen
_STEEPEST = 50.0  # bounds a log ratio of sales, for intervals that have no end to speak of


class Curve(NamedTuple):
    """One segment's sales by depth. It follows the fitted slope, or the bands if they reject it."""

    scale: DoseScale
    slopes: Array  # [3]: the estimate, and the ends of its interval
    bands: tuple[Band, ...] = ()  # those with a ratio, if they disagree with the slope
    seen: tuple[tuple[float, float], ...] = ()  # the depths whose gain, or a bound on it, is known
    reason: str | None = None  # why none may be offered

    @classmethod
    def of(cls, model: FittedModel, node: Node) -> Self:
        (effect,), scale = node.effects, model.effect.dose
        assert scale
        slopes, response = model.effect.compared(effect.interval.values), effect.response
        if np.isnan(slopes).any() or not response or len(response.bands) < 2:
            return cls(scale, np.zeros(3), reason=node.withheld or NO_ESTIMATE)
        bands = response.bands
        if min(max(band.depth_low, -band.depth_high) for band in bands) > _NEAR:
            return cls(scale, slopes, reason=node.withheld or REGULAR_UNSEEN)
        reason = node.withheld or _why_gross(model, node)
        if reason and reason not in GROSS_ONLY:
            return cls(scale, slopes, reason=reason)
        if not response.disagrees:
            return cls(scale, slopes, (), ((0.0, bands[-1].depth),), reason)
        bands = tuple(band for band in bands if (band.ratio.values > 0).all())
        seen = tuple(
            (max(band.depth_low, band.depth - _NEAR), min(band.depth_high, band.depth + _NEAR))
            for band in bands
            if not band.is_reference
        )
        return cls(scale, slopes, bands, seen, reason)

    def sales(self, depths: Array) -> Array:
        """Return the sales at these depths over those at the regular price: [3, depth]."""
        if self.bands:
            knots = [band.depth for band in self.bands]
            by_band = np.log([band.ratio.values for band in self.bands]).T
            logs = np.array([np.interp(np.r_[0, depths], knots, own) for own in by_band])
            return np.exp(logs[:, 1:] - logs[:, :1])
        return np.exp(np.outer(self.slopes, self.scale.level(depths)).clip(-_STEEPEST, _STEEPEST))

    def has_seen(self, depths: Array) -> Array:
        """Return which of these depths the segment's rows have shown."""
        inside = [(depths > low - 0.0049) & (depths < high + 0.0049) for low, high in self.seen]
        return np.any([np.zeros(len(depths), bool), *inside], axis=0)


def _why_gross(model: FittedModel, node: Node) -> str | None:
    """Return the check by which the node's gain is not net.

    The fit lets a loss stand in spite of that. Rows with wider margins than its mean may gain.
    """
    if model.reports.market and lost_by_siblings(model, node) is None:
        return "switching_unknown"
    return next((own.code for own in model.diagnostics if own.code in GROSS_ONLY[:2]), None)


def curves_of(model: FittedModel) -> list[Curve]:
    """Return each segment's curve, and last a flat one for rows that are unlike the fit's."""
    curves = [Curve.of(model, model.nodes[index]) for index in model.segment_ids()]
    return [*curves, Curve(curves[0].scale, np.zeros(3), reason=OUT_OF_SCOPE)]


@dataclass(frozen=True)
class DepthTable:
    """The depths to choose from, with their effects in each segment of `curves_of`."""

    depths: Array  # whole percentages, and the user's limit
    sales: Array  # R [3, segment, depth]
    seen: Array  # [segment, depth]
    lost: Array  # L and its 95% margin: [2, segment, depth]
    switched: Array  # [segment]: the share of extra sales that other products lose
    reasons: tuple[str | None, ...]

    @classmethod
    def of(cls, model: FittedModel, max_discount: float | None) -> Self:
        """Return the table for a model whose options hold the policy's prices and costs."""
        curves, limit = curves_of(model), 1.0 if max_discount is None else max_discount
        deepest = max((high for curve in curves for _, high in curve.seen), default=0.0)
        depths = np.union1d(np.arange(1, 100) / 100, [limit])
        depths = depths[(depths > 0) & (depths <= min(limit, deepest + 0.0049))]
        sales = np.stack([curve.sales(depths) for curve in curves], axis=1)
        lost = np.zeros((2, *sales.shape[1:]))
        for index, segment in model.segment_ids().items():
            lost[:, segment] = siblings_loss(model, model.nodes[index], sales[0, segment])
        return cls(
            depths=depths,
            sales=sales,
            seen=np.array([curve.has_seen(depths) for curve in curves]),
            lost=lost,
            switched=np.array(
                [*(switched_share(model, model.nodes[i]) for i in model.segment_ids()), 0]
            ),
            reasons=tuple(curve.reason for curve in curves),
        )

    def gain(self, regular: Array, cost: Array, segment: Array, depth: Array) -> Array:
        """Return the net gains [3, ...] of B and C [3, ...] in these segments, at these depths."""
        sales, lost = self.sales[:, segment, depth], self.lost[0, segment, depth]
        # What is lost is a share of the lift, so it moves with that along the interval.
        lost = lost * divide((sales - 1) * (sales[0] - 1), (sales[0] - 1) ** 2, 1.0)
        return np.asarray(
            regular * (sales * (1 - self.depths[depth]) - 1 - lost) - cost * (sales - 1)
        )

    def markdown(self, regular: Array, segment: Array, depth: Array) -> Array:
        """Return what the discounts take off B's sales."""
        return np.asarray(regular * self.sales[0, segment, depth] * self.depths[depth])
