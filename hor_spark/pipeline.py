"""The main job: clicks and orders in, segments out."""

import shutil
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from hor_spark.clickstream.mapping import VISIT_COLUMNS
from hor_spark.clickstream.sources import Sources, open_sources
from hor_spark.clickstream.stores import InFolder, OnExecutors, Store
from hor_spark.clickstream.visits import Sessionizer, visit_roles
from hor_spark.columns import feature_kinds, with_recorded_roles
from hor_spark.config import Pipeline, read_pipeline
from hor_spark.conflicts import robust_only, unknown_treatment_conflicts
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.estimators import fit
from hor_spark.fitted import Model
from hor_spark.io import runs, tables
from hor_spark.io.files import PathLike, is_remote, require_existing
from hor_spark.io.spark_reader import strict_reading
from hor_spark.options import SessionOptions
from hor_spark.publishing import publish
from hor_spark.session import get_spark


def sessionize(
    source: Any,
    layout: PathLike | Mapping[str, Any] = "jd",
    spark: SparkSession | None = None,
    *,
    output: PathLike | None = None,
    **options: Any,
) -> DataFrame:
    """One row per session and product, from clicks and orders.

    `source` is a path, or a table if the layout has only one. `layout` is "jd", "events", or a
    mapping as a TOML file or a dict. With `output`, the visits and their audit are also written
    to that folder.
    """
    known = [*SessionOptions.names(), "audited"]
    raise_all([f"Unknown option {k!r}. {suggestion(k, known)}" for k in options if k not in known])
    pipeline = read_pipeline(layout, {"source": source, **options})
    if output is not None:
        runs.check_output(output, "visits")
    sources = _open(pipeline, spark)
    store = OnExecutors() if output is None else InFolder(runs.claim_output(output, "visits"))
    return _visits(pipeline, sources, store)


def run(
    conf: PathLike | Mapping[str, Any], spark: SparkSession | None = None, **overrides: Any
) -> Model:
    """Sessionize, fit and report as the pipeline `conf` says, and return the model.

    `overrides` are options, `source`, `audited` and `output`. With no output, nothing is written.
    """
    started = datetime.now(UTC)
    pipeline = read_pipeline(conf, overrides)
    _check_fit(pipeline)
    if pipeline.output is not None:
        runs.check_output(pipeline.output, "run")
    sources = _open(pipeline, spark)
    if pipeline.output is None:
        return fit(_visits(pipeline, sources, OnExecutors()), pipeline.fit)

    folder = runs.new_run(pipeline.output)
    try:
        visits = _visits(
            pipeline, sources, InFolder(runs.claim_output(folder / "visits", "visits"))
        )
        model = fit(folder / "visits" if pipeline.fit.engine == "local" else visits, pipeline.fit)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    publish(model, folder, pipeline.source, started, visits=f"runs/{folder.name}/visits")
    return model


def _check_fit(pipeline: Pipeline) -> None:
    """Find the fit's mistakes now, not after the sessionizing."""
    options, mapping = pipeline.fit, pipeline.mapping
    if options.engine == "local" and pipeline.output is None:
        raise InputError("engine='local' reads the visits from the output folder: give an output.")
    if mapping.knows_discounts and not options.unbought:
        raise_all(robust_only(options, "This mapping knows the discount of every view."))
    elif options.treatment in (None, "discounted"):
        mode = options.unbought or ("audit" if mapping.audited else "ambiguous")
        if mode == "audit" and not mapping.audited and not mapping.knows_discounts:
            raise InputError("unbought='audit' needs the audited views: --audited, or [audited].")
        raise_all(unknown_treatment_conflicts(options, mode))
    names = [*VISIT_COLUMNS, *mapping.features()]
    options = with_recorded_roles(options, visit_roles(mapping.features(), {}), names)
    feature_kinds(options, pa.schema([(name, pa.float64()) for name in names]))


def _open(pipeline: Pipeline, spark: SparkSession | None) -> Sources:
    source = pipeline.source
    if tables.is_path(source) and not is_remote(source):
        require_existing(source)
    if spark is None:
        spark = source.sparkSession if tables.is_spark(source) else get_spark(pipeline.spark)
    with strict_reading(spark):
        return open_sources(spark, source, pipeline.mapping, pipeline.sessions.time_zone)


def _visits(pipeline: Pipeline, sources: Sources, store: Store) -> DataFrame:
    with strict_reading(sources.views.sparkSession):
        return Sessionizer(sources, pipeline.mapping, pipeline.sessions, store).run()
