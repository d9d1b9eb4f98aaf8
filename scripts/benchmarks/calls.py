"""Every fit, and every call on a fitted model, beside the plain tree on one engine.

These have no peers and no targets. They show where a user waits longest. All read Parquet.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyarrow import parquet
from pyspark.sql import SparkSession

from hor_spark import load
from scripts.benchmarks import fits
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import Tables

_FILES = 4
_PRICED: dict[str, Any] = {"price": "price", "unit_cost": "cost", "contact_cost": 0.05}


def _folder(tables: Tables, rows: int, fit: str) -> str:
    """Return a folder with the columns of the visits that this fit would have."""
    table = fits.columns_for(fit, fits.visits(rows))
    folder = tables.folder / f"visits-{rows}-{list(fits.FITS).index(fit)}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(exist_ok=True)
        for part in range(_FILES):
            first, last = (rows * end // _FILES for end in (part, part + 1))
            parquet.write_table(table[first:last], folder / f"part-{part}.parquet")
        (folder / "_SUCCESS").touch()
    return str(folder)


def every_call(size: int, spark: SparkSession | None, tables: Tables) -> Race:
    engine, rows = "spark" if spark else "local", round(size * tables.scale)
    folders = {
        (name, small): _folder(tables, fits.SMALL if small else rows, name)
        for name in fits.FITS
        for small in (False, True)
    }

    def fit(name: str, small: bool) -> None:
        fits.estimator(name, engine=engine).fit(folders[name, small]).summary()

    def call(method: Callable[[Any], Any], small: bool) -> None:
        path = folders[fits.PLAIN, small]
        result = method(spark.read.parquet(path) if spark else parquet.read_table(path))
        require(result is not None, "a call returned nothing")
        if hasattr(result, "write"):  # a DataFrame is computed only when it is used
            result.write.format("noop").mode("overwrite").save()

    def stored_and_shown(model: Any, small: bool) -> None:
        model.save(file := tables.folder / "called.json")
        loaded = load(file)
        require(bool(loaded.to_html() and loaded.summary()), "the report is empty")

    contenders: dict[str, Callable[[bool], None]] = {name: partial(fit, name) for name in fits.FITS}
    for kind, name in (("tree", fits.PLAIN), ("forest", fits.FOREST)):
        model = fits.estimator(name, **_PRICED).fit(fits.columns_for(name, fits.visits(fits.SMALL)))
        contenders |= {
            f"a {kind}'s `transform`": partial(call, model.transform),
            f"a {kind}'s `evaluate`": partial(call, model.evaluate),
            f"a {kind}'s `policy` on rows": partial(call, partial(model.policy, budget=1_000)),
            f"saving, loading and reporting a {kind}": partial(stored_and_shown, model),
        }
    label = f", {rows:,} rows {'on Spark' if spark else 'in process'}"
    plain, *others = (name + label for name in contenders)
    pairs = [Pair(name, (plain,), None) for name in others]
    return Race({name + label: timed for name, timed in contenders.items()}, pairs)
