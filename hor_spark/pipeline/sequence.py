"""The main job: clicks and orders in, segments out."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.days.stores import InFolder, OnExecutors, Store
from hor_spark.clickstream.logs.mapping import VISIT_COLUMNS
from hor_spark.clickstream.logs.sources import Sources, open_sources
from hor_spark.clickstream.stages import sessionized
from hor_spark.clickstream.table import visit_roles
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.estimators import fit
from hor_spark.fit.columns import feature_kinds, with_recorded_roles
from hor_spark.model.records import as_plain
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.options import PeriodOptions, ReadOptions, SessionOptions
from hor_spark.options.conflicts import robust_only, unknown_treatment_conflicts
from hor_spark.pipeline.config import Pipeline, TablePipeline, read_pipeline
from hor_spark.pipeline.gates import check_gates
from hor_spark.pipeline.publish import name_of, publish
from hor_spark.pipeline.table_runs import run_table
from hor_spark.progress import log, step, stopwatch
from hor_spark.results import Model
from hor_spark.spark.frames import checkpoint, setting
from hor_spark.spark.session import get_spark, using
from hor_spark.storage import runs
from hor_spark.storage.claims import Claim, check_output, claimed
from hor_spark.storage.parts import replacing
from hor_spark.storage.places import PathLike, Place, as_json, table_name
from hor_spark.storage.sharing import require_shared
from hor_spark.tables import opening as tables
from hor_spark.tables.files import require_existing
from hor_spark.tables.spark_errors import strict_reading
from hor_spark.tables.spark_reader import SparkFiles, read_table
from hor_spark.tables.writers import check_table_output, write_table

AUDIT = "_audit.json"
_ANSI = "spark.sql.ansi.enabled"


def sessionize(
    source: Any,
    layout: PathLike | Mapping[str, Any] = "jd",
    spark: SparkSession | None = None,
    *,
    output: PathLike | None = None,
    work: PathLike | None = None,
    table_format: str | None = None,
    **options: Any,
) -> DataFrame:
    """One row per session and product, from clicks and orders.

    `source` is a path, or a table if the layout has only one. `layout` is "jd", "events", or a
    mapping as a TOML file or a dict. With `output`, a folder or table:NAME, the visits are also
    written there. A folder keeps the first stage for later runs; otherwise `work` names one.
    """
    known = [*SessionOptions.names(), *PeriodOptions.names(), *ReadOptions.names(), "audited"]
    raise_all([f"Unknown option {k!r}. {suggestion(k, known)}" for k in options if k not in known])
    with ExitStack() as stack:
        if spark:
            stack.enter_context(using(spark))
        pipeline = read_pipeline(layout, {"source": source, **options})
        if isinstance(pipeline, TablePipeline):
            raise InputError("With layout 'table' there is nothing to sessionize.")
        name = table_name(output)
        if work is not None and output is not None and not name:
            raise InputError("work is for a catalog table: an output folder keeps its own days.")
        if output is not None and not tables.needs_spark(output):
            check_table_output(output, "visits", None, table_format)
        spark = stack.enter_context(_session(pipeline, spark))
        if output is not None:
            check_table_output(output, "visits", pipeline.source, table_format)
        sources = _sources(pipeline, spark)
        folder, kind = (work, "work") if name or output is None else (output, "visits")
        claim = None if folder is None else stack.enter_context(claimed(folder, kind))
        with _sessionized(pipeline, sources, _store(spark, claim)) as made:
            visits = made.visits
            if output is None:
                return checkpoint(visits)
            if name:
                write_table(visits, output, "visits", table_format)
                return read_table(spark, name)
            assert claim
            with replacing(claim, {AUDIT: as_json(as_plain(made.funnel))}) as draft:
                _write_visits(visits, draft, pipeline)
        return SparkFiles(spark, output).rows()


def run(
    conf: PathLike | Mapping[str, Any], spark: SparkSession | None = None, **overrides: Any
) -> Model:
    """Sessionize, fit and report as the pipeline `conf` says, and return the model.

    `overrides` are options, `source`, `audited` and `output`. With no output, nothing is written.
    """
    with ExitStack() as stack:
        watch = stack.enter_context(stopwatch())
        if spark:
            stack.enter_context(using(spark))
        pipeline = read_pipeline(conf, overrides)
        if isinstance(pipeline, TablePipeline):
            return run_table(pipeline)
        _check_fit(pipeline)
        _check_outputs(pipeline, with_spark=False)
        spark = stack.enter_context(_session(pipeline, spark))
        _check_outputs(pipeline, with_spark=True)
        sources = _sources(pipeline, spark)
        if pipeline.output is None:
            with _sessionized(pipeline, sources, OnExecutors()) as made:
                visits = checkpoint(made.visits)
            model = fit(visits, pipeline.fit)
            check_gates(pipeline.gates, model, visits, pipeline.fit, None)
            _write_tables(pipeline, model, visits)
            return model

        claim = stack.enter_context(claimed(pipeline.output, "run"))
        folder = stack.enter_context(runs.new_run(claim))
        with _sessionized(pipeline, sources, _store(spark, claim)) as made:
            _write_visits(made.visits, folder / "visits", pipeline)
            (folder / "visits" / AUDIT).replace(as_json(as_plain(made.funnel)))
        visits = spark.read.parquet((folder / "visits").pattern)
        data = (folder / "visits").path if pipeline.fit.engine == "local" else visits
        model = fit(data, pipeline.fit)
        backfill = _is_backfill(pipeline, claim.folder)
        last = None if backfill else claim.folder
        facts = {
            "backfill": backfill,
            "input": name_of(pipeline.source),
            "inputs": {name: as_plain(own) for name, own in sources.inputs.items()},
            "visits": f"runs/{folder.name}/visits",
            "work": as_plain(made.work),
            "gates": check_gates(pipeline.gates, model, data, pipeline.fit, last),
        }
        publish(model, claim, folder, watch, facts, pipeline.publish.keep)
        if not backfill:
            _write_tables(pipeline, model, visits)
        return model


def _is_backfill(pipeline: Pipeline, output: Place) -> bool:
    """Rerunning an old night must not replace a newer model."""
    date, current = pipeline.period.date, runs.current_date(output)
    if not (date and current and str(date) < current) or pipeline.publish.backdate:
        return False
    log.warning("The run of %s stays the current one. To replace it, set backdate.", current)
    return True


def _further_tables(pipeline: Pipeline) -> Iterator[tuple[str, str, str | None]]:
    """Each one's place, kind and format."""
    wanted = pipeline.publish
    for place, kind in ((wanted.visits, "visits"), (wanted.scores, "scores")):
        if place:
            yield place, kind, wanted.table_format if table_name(place) else None


def _check_outputs(pipeline: Pipeline, with_spark: bool) -> None:
    """Local ones are checked before Spark starts."""
    if pipeline.output is None and (pipeline.publish.keep or pipeline.gates.max_drift is not None):
        raise InputError("keep and max_drift are about the runs of an output: give an output.")
    if pipeline.gates.require_logs and not pipeline.period.date:
        raise InputError("require_logs checks the logs of date: give a date.")
    if pipeline.publish.table_format and not any(form for *_, form in _further_tables(pipeline)):
        raise InputError("table_format needs visits or scores to be a catalog table (table:NAME).")
    if pipeline.output is not None and tables.needs_spark(pipeline.output) == with_spark:
        check_output(pipeline.output, "run")
    for place, kind, form in _further_tables(pipeline) if with_spark else ():
        check_table_output(place, kind, pipeline.source, form)


def _write_tables(pipeline: Pipeline, model: Model, visits: DataFrame) -> None:
    for place, kind, form in _further_tables(pipeline):
        with step(f"Writing {kind}"):
            write_table(model.transform(visits) if kind == "scores" else visits, place, kind, form)


def _write_visits(visits: DataFrame, folder: Place, pipeline: Pipeline) -> None:
    """A run with a date partitions them by date."""
    if not pipeline.period.date:
        visits.write.parquet(folder.uri)
        return
    date = times.local_date(F.unix_micros("viewed_at"), pipeline.sessions.time_zone)
    with setting(visits.sparkSession, "spark.sql.maxConcurrentOutputFileWriters", "64"):
        visits.withColumn(DAY_COLUMN, date).write.partitionBy(DAY_COLUMN).parquet(folder.uri)
    if not any(entry.is_folder for entry in folder.entries()):  # no rows, so keep the columns
        visits.write.mode("append").parquet(folder.uri)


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
    options = with_recorded_roles(options, visit_roles(mapping.features()), names)
    feature_kinds(options, pa.schema([(name, pa.float64()) for name in names]))


@contextmanager
def _session(pipeline: Pipeline, spark: SparkSession | None) -> Iterator[SparkSession]:
    source = pipeline.source
    if tables.is_path(source) and not tables.needs_spark(source):
        require_existing(source)
    if spark is None:
        spark = source.sparkSession if tables.is_spark(source) else get_spark(pipeline.spark)
    # Unless the session says otherwise, a mapping's bad cast is an error on Spark 3.5 too.
    strict = setting(spark, _ANSI, spark.conf.get(_ANSI, None) or "true")
    with using(spark), strict, strict_reading(spark, name_of(source) or "The input"):
        yield spark


def _sources(pipeline: Pipeline, spark: SparkSession) -> Sources:
    return open_sources(spark, pipeline.source, pipeline.mapping, pipeline.sessions.time_zone)


def _sessionized(pipeline: Pipeline, sources: Sources, store: Store) -> Any:
    return sessionized(sources, pipeline.mapping, pipeline.sessions, pipeline.period, store)


def _store(spark: SparkSession, claim: Claim | None) -> Store:
    if claim is None:
        return OnExecutors()
    require_shared(spark, claim.file)
    return InFolder(spark, claim)
