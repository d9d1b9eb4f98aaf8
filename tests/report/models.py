"""One model of each kind that a report must show."""

import numpy as np
import pandas as pd

from hor_spark import HORForest, HORTree, RobustHORTree
from scripts.studies.policies import OPTIONS, Shop
from tests.estimation.tables import fitted, sales
from tests.samples import MIXED, fit, hidden_log, mixed_table, respond

MARKUP = "<img src=x onerror=alert(1)> & $\\frac$"
_SHOP = Shop.draw(np.random.default_rng(0), 60_000)


def plain():
    table = mixed_table(3, 30_000).rename(columns={"number": MARKUP})
    return fit(table, [MARKUP, "whole", "colour"], price=10, paid_price=8, unit_cost=2, max_depth=2)


def wide(depth=5):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.integers(0, 2, (200_000, depth))).add_prefix("feature_")
    effect = frame.to_numpy() @ np.linspace(0.8, 0.4, depth) - 1.2
    frame = respond(frame.assign(t=generator.integers(0, 2, len(frame))), effect, generator)
    return fit(frame, "all", max_depth=depth, preset="paper")


def robust(**options):
    return fit(
        hidden_log(0, 40_000).rename(columns={"a": MARKUP}),
        [MARKUP, "b", "c"],
        RobustHORTree,
        **options,
    )


MODELS = {
    "plain": plain,
    "multi-arm": lambda: fit(
        mixed_table(3, 30_000, arms=4), MIXED, max_depth=2, effect="difference"
    ),
    "shop": lambda: HORTree(**OPTIONS, effect="profit").fit(
        _SHOP.sample(np.random.default_rng(0))[0]
    ),
    "trial": lambda: fit(mixed_table(3, 30_000), MIXED, goal="lower"),
    "robust": lambda: robust(reference="flat", share=0.3, gamma=0.06),
    "bare root": robust,
    "forest": lambda: fit(mixed_table(3, 9_000), MIXED, HORForest, trees=10),
    "wide": wide,
    "elasticity": lambda: fitted(
        sales(1, 4_000, units=True),
        "price",
        effect="elasticity",
        within=["product", "week"],
        price="regular",
        unit_cost=3,
    ),
}
