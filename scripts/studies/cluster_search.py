"""Power and false splits of the search among clusters, where every treatment is known.

A true split is found if it is the tree's first.
"""

from collections.abc import Callable
from functools import partial

import pyarrow as pa
from numpy.random import Generator

from hor_spark import HORTree
from scripts.studies import error_rates, stores
from scripts.studies.harness import Case, Rate, main

BOTH = "user,item"
NULL_DESIGNS = {
    "20 visits per user": (error_rates.repeat_visitors, "user"),
    "placebo per product": (error_rates.placebo_products, "item"),
    "placebo, two columns": (error_rates.placebo_products, BOTH),
}


def first_split(table: pa.Table, features: list[str], cluster: str) -> str | None:
    """Return the feature of the tree's first split, if it has one."""
    tree = HORTree(treatment="t", outcome="y", features=features, cluster=cluster)
    splits = tree.fit(table).summary()["splits"]
    return splits[0]["feature"] if splits else None


def in_store(variant: stores.Variant, rng: Generator) -> str | None:
    return first_split(stores.draw(variant, rng).known(), stores.FEATURES, BOTH)


def power(feature: str, variant: stores.Variant, rng: Generator) -> bool:
    return in_store(variant, rng) == feature


def null_store(variant: stores.Variant, rng: Generator) -> bool:
    return in_store(variant, rng) is not None


def null_design(
    make: Callable[[Generator], error_rates.Columns], cluster: str, rng: Generator
) -> bool:
    return first_split(pa.table(make(rng)), error_rates.FEATURES, cluster) is not None


CASES: list[Case] = [
    *(
        Rate(f"power: {name}", partial(power, *split), low=0.8)
        for name, split in stores.TRUE_SPLITS.items()
    ),
    *(
        Rate(f"false split: {name}", partial(null_design, *null), high=0.05)
        for name, null in NULL_DESIGNS.items()
    ),
    *(
        Rate(f"false split: {name}", partial(null_store, variant), high=0.05)
        for name, variant in stores.NO_DIFFERENCE.items()
    ),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=250)
