"""Reading discounts off the shelf on Spark, in an even store and in one with a hot product."""

from functools import partial
from typing import Any

import numpy as np
from pyarrow import parquet
from pyspark.sql import SparkSession

from hor_spark import HORTree, RobustHORTree
from hor_spark.options import FitOptions
from scripts.benchmarks.fits import EXPERIMENT, experiment
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import Tables
from scripts.studies.stores import PLAIN, ROLES, WITNESS, Store, Variant

VISITS, PART_VISITS, HOT_SHARE = 10_000_000, 1_000_000, 0.1
DEPTH = FitOptions.model_fields["max_depth"].default
_EVEN = "the witness fit of 10M visits on Spark"


def visit_table(tables: Tables, hot: bool, small: bool) -> str:
    """Return the folder of a store's visits. They are also in an experiment, for the plain tree."""
    visits = tables.size(VISITS, small)
    folder = tables.folder / f"witnessed-{visits}{'-hot' if hot else ''}"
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
        table = store.visits(generator).table
        for name, column in experiment(table, generator).items():
            table = table.append_column(name, [column])
        parquet.write_table(table, folder / f"part-{part}.parquet")
    (folder / "_SUCCESS").touch()
    return str(folder)


def _check_growth(summary: Any, name: str) -> None:
    """Stop unless the tree took most of its three real splits, one for each level."""
    depth = max((1 + split["depth"] for split in summary["splits"]), default=0)
    leaves = len(summary["segments"])
    require(depth == DEPTH and leaves > 2 ** (DEPTH - 1), f"the {name} tree has {leaves} leaves")


def _witness_fit(tables: Tables, hot: bool, small: bool) -> None:
    tree = RobustHORTree(**ROLES, **WITNESS, engine="spark")
    summary = tree.fit(visit_table(tables, hot, small)).summary()
    if not small:
        require(summary["instrument"]["usable"], "the witness fit declined")
        _check_growth(summary, "witness")


def witnesses(spark: SparkSession, tables: Tables) -> Race:
    visit_table(tables, False, False)

    def plain(small: bool) -> None:
        tree = HORTree(**ROLES | EXPERIMENT, engine="spark")
        summary = tree.fit(visit_table(tables, False, small)).summary()
        if not small:
            _check_growth(summary, "plain")

    rival = "the plain tree on them"
    ours = partial(_witness_fit, tables, False)
    return Race({rival: plain, _EVEN: ours}, [Pair(_EVEN, (rival,), 6)])


def hot_product(spark: SparkSession, tables: Tables) -> Race:
    visit_table(tables, False, False), visit_table(tables, True, False)
    skewed = "with a tenth of them on one product"
    sides = {name: partial(_witness_fit, tables, name == skewed) for name in (_EVEN, skewed)}
    return Race(dict(sides), [Pair(skewed, (_EVEN,), 1.5)])
