"""False splits, coverage, power and error of elasticities, on simulated stores.

Known prices are compared within products, and hidden ones are read off witnesses. A segment's truth
is the elasticity of its rows' expected sales. A store that is declined, or a segment without an
interval, counts as not covered. priced_stores.py defines the stores.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.random import Generator

from hor_spark import HORTree, Model, RobustHORTree
from scripts.studies import priced_stores, stores
from scripts.studies.harness import Median, Panel, Rate, main
from scripts.studies.priced_stores import Sales
from scripts.studies.stores import Variant

Answers = dict[str, Any]
SAME, APART = (-1.5, -1.5), (-1.0, -2.5)
KNOWN: dict[str, Any] = {"treatment": "offered", "within": "item"}
HIDDEN: dict[str, Any] = {"treatment": "t", **stores.WITNESS}


@dataclass(frozen=True)
class MedianError(Median):
    """A trial gives the errors of some estimates. Their median size is judged."""

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        errors = np.nan_to_num(np.hstack(results).astype(float), nan=np.inf)
        size = float(np.median(np.abs(errors)))
        shown = f"{size:.3f}; with its sign {np.median(errors):+.3f}"
        return [f"< {self.within}" if self.within else "", shown], size < (self.within or np.inf)


def fit(sales: Sales, **options: Any) -> Model:
    estimator = RobustHORTree if "unbought" in options else HORTree
    return estimator(**stores.ROLES | options, effect="elasticity").fit(sales.table)


def segments(model: Model, sales: Sales) -> tuple[list[bool], list[float]]:
    """Return whether each segment's interval covers its truth, and its estimate's error."""
    summary = model.summary()
    if summary["effect"] != "elasticity":
        return [False], [np.nan]
    segment = model.transform(sales.table)["hor_segment"].to_numpy()
    pairs = [(own["effects"][0], sales.truth(segment == own["id"])) for own in summary["segments"]]
    errors = [(effect["estimate"] or np.nan) - truth for effect, truth in pairs]
    return [_covers(*pair) for pair in pairs], errors


def _covers(effect: Answers, truth: float) -> bool:
    """One end of an interval may be open."""
    low, high = effect["ci_low"], effect["ci_high"]
    return (low, high) != (None, None) and (low or -np.inf) <= truth <= (high or np.inf)


def one_elasticity(variant: Variant, options: Answers, rng: Generator) -> Answers:
    summary = fit(
        priced_stores.draw(variant, SAME, rng, "exposure" in options), **options
    ).summary()
    (effect,) = summary["overall"]
    return {
        "split": bool(summary["splits"]),
        "covered": _covers(effect, SAME[0]),
        "error": [(effect["estimate"] or np.nan) - SAME[0]],
        "disagree": effect.get("response", {}).get("disagrees", False),
    }


def two_elasticities(variant: Variant, options: Answers, rng: Generator) -> Answers:
    sales = priced_stores.draw(variant, APART, rng, "exposure" in options)
    model = fit(sales, **options)
    splits = model.summary()["splits"]
    return {
        "found": bool(splits) and splits[0]["feature"] == "member",
        "error": segments(model, sales)[1],
        "covered": segments(fit(sales, **options, holdout=0.5), sales)[0],
    }


def _same(name: str, variant: Variant, options: Answers) -> Panel:
    measures = (
        Rate("false split", itemgetter("split"), high=0.05),
        Rate("coverage", itemgetter("covered"), 0.92, 0.97),
        MedianError("median error", itemgetter("error"), 0.1),
        Rate("bands said to disagree", itemgetter("disagree"), high=0.05),
    )
    return Panel(f"{name}, one elasticity", partial(one_elasticity, variant, options), measures)


def _apart(name: str, variant: Variant, options: Answers) -> Panel:
    measures = (
        Rate("told apart", itemgetter("found"), low=0.9),
        MedianError("segments' median error", itemgetter("error"), 0.1),
        Rate("held-out coverage", itemgetter("covered"), 0.92, 0.97),
    )
    return Panel(f"{name}, −1 and −2.5", partial(two_elasticities, variant, options), measures)


_UNITS = replace(stores.PLAIN, visits=10_000)
CASES = [
    _same("known", stores.PLAIN, KNOWN),
    _apart("known", stores.PLAIN, KNOWN),
    _same("hidden", stores.PLAIN, HIDDEN),
    _apart("hidden", stores.PLAIN, HIDDEN),
    _same("units", _UNITS, KNOWN | {"exposure": "traffic"}),
    _apart("units", _UNITS, KNOWN | {"exposure": "traffic"}),
    _same("known, 20,000 products", Variant(products=20_000, product_zipf=0.4), KNOWN),
    _same(
        "known, weekly shocks, by cluster",
        stores.SOUND["shocks"],
        KNOWN | {"within": ["item", "week"], "cluster": "item"},
    ),
]

if __name__ == "__main__":
    main(CASES, __doc__)
