"""How well a model's ranking and its policy do on new rows."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from hor_spark.fit.rows import Prepared
from hor_spark.model.router import Router
from hor_spark.model.tree import Interval
from hor_spark.stats import cells as tables
from hor_spark.stats import uplift
from hor_spark.stats.cells import Array
from hor_spark.stats.clusters import NodeForms
from hor_spark.stats.effects.base import Estimate
from hor_spark.tree.freezing import finite

_MOST_LACKING = 0.01  # of rows, in groups without treated or untreated ones


@dataclass
class Groups:
    """The rows of a router's leaves. Leaves that are listed together form one group."""

    fit: Prepared
    router: Router
    leaves: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        every = [leaf for group in self.leaves for leaf in group]
        starts = np.cumsum([0, *map(len, self.leaves)])[:-1]
        self.cells = np.add.reduceat(self.fit.all_rows.tables(self.router, every)[:, 0], starts)
        self._own_sums = self.fit.rule.effect.sums(self.cells)
        self._factors = uplift.stratum_weights(self._own_sums)[..., None, None]

    @property
    def sums(self) -> Array:
        """With the strata merged into one."""
        return (self._own_sums * self._factors).sum(axis=1, keepdims=True)

    def even_out(self, arm: int) -> bool:
        """Reweight the groups to one treated share if theirs differ. False if that is impossible.

        A Qini curve pools its groups, so it would take the difference for an effect.
        """
        effect, mode = self.fit.rule.effect, self.fit.design.unbought
        size = np.nan_to_num(effect.completed(self.sums))[..., 0].sum(axis=(1, -1))[:, [0, arm]]
        counted = tables.counts(self.cells)[:, [0, arm]]
        known = counted[..., 0] if mode == "audit" else counted.sum(axis=-1)
        if mode == "untargeted" or not uplift.shares_differ(size, known.sum(axis=1)):
            return True
        if mode or size[(size == 0).any(axis=1)].sum() > _MOST_LACKING * size.sum():
            return False
        by_group = uplift.stratum_weights(self.sums.swapaxes(0, 1))
        self._factors = self._factors * by_group[:, None, :, None, None]
        return True

    def estimates(self, function: Callable[[Array], Array]) -> list[dict[str, Any]]:
        """The figures that `function` makes of the groups' sums, with their intervals."""
        effect, df = self.fit.rule.effect, None
        gradient = uplift.gradient(function, self.sums) * self._factors[..., None]
        forms, variance = NodeForms.of_gradient(effect, self.cells, gradient)
        if self.fit.options.cluster:
            pairs = zip(self.leaves, forms.forms, strict=True)
            target = {leaf: form for group, form in pairs for leaf in group}
            (sums,) = self.fit.all_rows.cluster_sums(self.router, effect.linear, [target])
            factor, df = forms.spread(sums)
            variance = variance * factor
        estimate = Estimate(function(self.sums), variance)
        ends = np.array([estimate.value, *estimate.interval(df)]).T
        return [asdict(Interval(*map(finite, figure))) for figure in ends]


def qini(groups: Groups, arm: int) -> dict[str, Any] | None:
    """The groups are in the order in which the model would treat them."""
    if not groups.even_out(arm):
        return None
    effect = groups.fit.rule.effect
    share, gain, _ = uplift.qini_curve(effect, arm, groups.sums)
    rows = effect.arm_rows(groups.cells)[:, [0, arm]].sum(axis=1)
    if groups.fit.design.unbought:
        rows = tables.rows(groups.cells)
    points = zip(rows.cumsum()[rows > 0], share[rows > 0], gain[rows > 0], strict=True)
    curve = [{"rows": round(n), "share": finite(s), "gain": finite(g)} for n, s, g in points]
    return {
        "arm": groups.fit.design.arms[arm],
        "area": groups.estimates(partial(uplift.qini_area, effect, arm))[0],
        "curve": [{"rows": 0, "share": 0.0, "gain": 0.0}, *curve],
    }


def policy(groups: Groups, choices: Array, worth: Array, everybody: int) -> dict[str, Any]:
    """`choices` are each group's arm, and `worth` [group, arm] is what an outcome brings."""
    rivals = np.array([choices, np.zeros_like(choices), np.full_like(choices, everybody)])
    values = partial(uplift.policy_values, groups.fit.rule.effect, rivals, worth)

    def compared(sums: Array) -> Array:
        own = values(sums)
        return np.concatenate([own[..., :1], own[..., :1] - own[..., 1:]], axis=-1)

    value, over_nobody, over_everybody = groups.estimates(compared)
    rows = tables.rows(groups.cells)
    return {
        "treated_share": float(rows[choices > 0].sum() / rows.sum()),
        "everybody_arm": groups.fit.design.arms[everybody],
        "value": value,
        "against_nobody": over_nobody,
        "against_everybody": over_everybody,
    }
