"""Power and false splits of the search among clusters, where every treatment is known.

Each table is fitted twice: with the search, and with the released rule (`cluster_search=False`).
A true split is found if it is the tree's first.
"""

from collections.abc import Callable
from functools import partial

import pyarrow as pa
from numpy.random import Generator

from hor_spark import HORTree
from scripts.studies import error_rates, stores
from scripts.studies.harness import Case, HigherRate, Rate, main

BOTH, BESIDE = "user,item", ("released rule",)
RELEASED_NULLS = {
    "20 visits per user": (error_rates.repeat_visitors, "user"),
    "placebo per product": (error_rates.placebo_products, "item"),
    "placebo, two columns": (error_rates.placebo_products, BOTH),
}


def first_splits(table: pa.Table, features: list[str], cluster: str) -> list[str | None]:
    """Return the first split's feature under the search, and then under the released rule."""
    tree = partial(HORTree, treatment="t", outcome="y", features=features, cluster=cluster)
    found = (own.fit(table).summary()["splits"] for own in (tree(), tree(cluster_search=False)))
    return [splits[0]["feature"] if splits else None for splits in found]


def in_store(variant: stores.Variant, rng: Generator) -> list[str | None]:
    return first_splits(stores.draw(variant, rng).known(), stores.FEATURES, BOTH)


def power(feature: str, variant: stores.Variant, rng: Generator) -> list[bool]:
    return [first == feature for first in in_store(variant, rng)]


def null_store(variant: stores.Variant, rng: Generator) -> list[bool]:
    return [first is not None for first in in_store(variant, rng)]


def released_null(
    make: Callable[[Generator], error_rates.Columns], cluster: str, rng: Generator
) -> list[bool]:
    found = first_splits(pa.table(make(rng)), error_rates.FEATURES, cluster)
    return [first is not None for first in found]


CASES: list[Case] = [
    *(
        HigherRate(f"power: {name}", partial(power, *split), beside=BESIDE)
        for name, split in stores.TRUE_SPLITS.items()
    ),
    *(
        Rate(f"false split: {name}", partial(released_null, *null), high=0.05, beside=BESIDE)
        for name, null in RELEASED_NULLS.items()
    ),
    *(
        Rate(f"false split: {name}", partial(null_store, variant), high=0.05, beside=BESIDE)
        for name, variant in stores.NO_DIFFERENCE.items()
    ),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=250)
