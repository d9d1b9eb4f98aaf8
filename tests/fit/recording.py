"""Every pair of effect and design, fitted to one made-up store, with the passes that it takes.

`python -m tests.fit.recording` writes `recorded.jsonl` anew. Do that only for a change that is
meant to move results, and read the file's diff.
"""

import json
from contextlib import ExitStack
from functools import cache
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from hor_spark import HORForest, HORTree, InputError, RobustHORTree
from hor_spark.engine.local import LocalBlocks, LocalSource

FILE = Path(__file__).with_name("recorded.jsonl")
PRICES = {"price": "regular", "paid_price": "paid", "unit_cost": "cost"}
EFFECTS = {
    "odds-ratio": {},
    "risk-ratio": PRICES,
    "difference": {"outcome": "units"},
    "profit": PRICES,
    "slope": {"treatment": "off"},
    "elasticity": {"treatment": "offered", "price": "regular", "unit_cost": "cost"},
}
DESIGNS = {
    "known": {},
    "strata": {"strata": "week"},
    "confounders": {"confounders": "age"},
    "within": {"within": "item,week"},
    "exposure": {"exposure": "views", "outcome": "units"},
    "ambiguous": {"unbought": "ambiguous", "score_model": "tree", "scenarios": 20},
    "untargeted": {"unbought": "untargeted", "treated_share": 0.45},
    "audit": {"unbought": "audit"},
    "instrument": {"unbought": "instrument", "instrument": "planned", "within": "item,week"},
    "witness": {"unbought": "witness", "user": "user", "item": "item", "time": "time"},
}
# A witness fit always has the product as a cluster, and by default the user too.
CLUSTERS = {"independent": {}, "clustered": {"cluster": "item"}}
CASES = [
    *(" ".join(case) for case in product(["tree"], EFFECTS, DESIGNS, CLUSTERS)),
    *(" ".join(case) for case in product(["forest"], EFFECTS, ["known", "witness"], ["clustered"])),
]
_PASSES = {
    LocalSource: ("summarize", "stage"),
    LocalBlocks: ("rewrite", "derive", "total", "exchange", "gather"),
}


@cache
def store(rows=24_000, items=40, days=28):
    """Discounts are planned per product and three days, and most are carried out.

    Members have an elasticity of −4, and the others one of −1.
    """
    generator = np.random.default_rng(0)
    item, seconds = generator.integers(0, items, rows), generator.integers(0, days * 86_400, rows)
    user, spell = generator.integers(0, 1_500, rows), seconds // (3 * 86_400)
    planned, depth = generator.random((2, items, days))[:, item, spell]
    is_carried_out = generator.random((items, days))[item, spell] < 0.9
    off = (planned < 0.5) * is_carried_out * np.where(depth < 0.5, 0.15, 0.3)
    member, regular = user % 2, 5.0 + item % 7
    chance = 0.1 * np.exp(item / items / 2) * (1 - off) ** np.where(member, -4, -1)
    bought = generator.random(rows) < chance
    return pd.DataFrame(
        {
            "row": range(rows),
            "user": user,
            "item": item,
            "time": pd.Timestamp("2026-03-02") + pd.to_timedelta(seconds, "s"),
            "week": seconds // (7 * 86_400),
            "member": member,
            "age": 20 + user % 9 * 5,
            "views": generator.integers(1, 3, rows),
            "planned": (planned < 0.5).astype(int),
            "discounted": (off > 0).astype(int),
            "off": off,
            "depth": np.where(bought, -np.log1p(-off), np.nan),
            "regular": regular,
            "offered": regular * (1 - off),
            "paid": np.where(bought, regular * (1 - off), np.nan),
            "cost": regular / 2,
            "bought": bought.astype(int),
            "units": bought * generator.integers(1, 4, rows),
        }
    )


def fit(case):
    kind, effect, design, clusters = case.split()
    options = {
        "treatment": "discounted",
        "outcome": "bought",
        "features": "member,age",
        "id": "row",
    }
    options |= {"effect": effect, "max_depth": 1, "engine": "local"}
    options |= EFFECTS[effect] | DESIGNS[design] | CLUSTERS[clusters]
    rows, estimator = store(), HORTree
    if "unbought" in options:
        if effect == "elasticity":  # its dose is then the depth of each purchase
            options["treatment"] = "discounted"
        is_seen = (rows.bought == 1) | ((rows.row % 4 == 0) & (design == "audit"))
        treatment, estimator = options["treatment"], RobustHORTree
        rows = rows.assign(**{treatment: rows[treatment].where(is_seen)})
    if kind == "forest":
        estimator, options["trees"] = HORForest, 10
    return estimator(**options).fit(rows)


def record(case):
    """Return the case's summary and its passes over the rows, or that it is refused."""
    with ExitStack() as patches:
        counted = [
            patches.enter_context(
                mock.patch.object(kind, name, autospec=True, side_effect=getattr(kind, name))
            )
            for kind, names in _PASSES.items()
            for name in names
        ]
        try:
            summary = fit(case).summary()
        except InputError as refusal:
            return {"case": case, "refused": str(refusal)}
    del summary["model_id"]  # a digest of digits that differ between versions of SciPy
    return {"case": case, "passes": sum(method.call_count for method in counted), **summary}


if __name__ == "__main__":
    FILE.write_text("".join(json.dumps(record(case)) + "\n" for case in CASES))
