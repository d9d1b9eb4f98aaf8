"""Reading discounts off the shelf on Spark, in an even store and in one with a hot product."""

from functools import partial
from typing import Any

import numpy as np
from pyarrow import parquet
from pyspark.sql import SparkSession

from hor_spark import HORTree, RobustHORTree
from hor_spark.options import FitOptions
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import Tables
from scripts.studies.stores import PLAIN, ROLES, WITNESS, Store, Variant

VISITS, PART_VISITS, HOT_SHARE = 10_000_000, 1_000_000, 0.1
DEPTH = FitOptions.model_fields["max_depth"].default


def visit_table(tables: Tables, hot: bool, small: bool) -> str:
    """Return the folder of a store's visits. `t` is hidden on unbought rows, and `known` is not."""
    visits = tables.size(VISITS, small)
    folder = tables.folder / f"shelf-{visits}{'-hot' if hot else ''}"
    if (folder / "_SUCCESS").exists():
        return str(folder)
    parts = max(2, visits // PART_VISITS)
    variant = Variant(
        visits=visits // parts,
        products=max(PLAIN.products, PLAIN.products * visits // PLAIN.visits),
        users=max(PLAIN.users, PLAIN.users * visits // PLAIN.visits),
        product_zipf=0.4,  # with an exponent of 1, the even store's best-seller would be hot too
        top_share=HOT_SHARE if hot else None,
        age_factor=1.35,
        price_factor=1.7,
        category_factor=2.0,
    )
    generator = np.random.default_rng(0)
    store = Store(variant, generator)
    folder.mkdir(parents=True, exist_ok=True)
    for part in range(parts):
        drawn = store.visits(generator)
        table = drawn.table.append_column("known", drawn.known()["t"])
        parquet.write_table(table, folder / f"part-{part}.parquet")
    (folder / "_SUCCESS").touch()
    return str(folder)


def _check_growth(summary: Any, name: str) -> None:
    """Stop unless the tree took most of its three real splits, one for each level."""
    depth = max((1 + split["depth"] for split in summary["splits"]), default=0)
    leaves = len(summary["segments"])
    require(depth == DEPTH and leaves > 2 ** (DEPTH - 1), f"the {name} tree has {leaves} leaves")


def witnesses(spark: SparkSession, tables: Tables) -> Race:
    for hot in (False, True):
        visit_table(tables, hot, False)

    def plain(small: bool) -> None:
        tree = HORTree(**ROLES | {"treatment": "known"}, cluster="user,item", engine="spark")
        summary = tree.fit(visit_table(tables, False, small)).summary()
        if not small:
            _check_growth(summary, "plain")

    def ours(hot: bool, small: bool) -> None:
        tree = RobustHORTree(**ROLES, **WITNESS, engine="spark")
        summary = tree.fit(visit_table(tables, hot, small)).summary()
        if not small:
            require(summary["instrument"]["usable"], "the witness fit declined")
            _check_growth(summary, "witness")

    name, rival, skewed = "witness fit, 10M visits", "clustered tree on them", "with a hot product"
    return Race(
        {rival: plain, name: partial(ours, False), skewed: partial(ours, True)},
        [Pair(name, (rival,), 3), Pair(skewed, (name,), 1.5)],
    )
