"""Step 5 of a run: write the model, its report and its manifest, and then the exports."""

from hor_spark.io.storage import runs
from hor_spark.io.storage.paths import as_json
from hor_spark.model.records import as_plain
from hor_spark.pipeline.exports import write_exports
from hor_spark.pipeline.gates import PassedGates
from hor_spark.pipeline.manifest import manifest_of
from hor_spark.pipeline.output import OutputFolder
from hor_spark.pipeline.rows import LogRows, TableRows
from hor_spark.progress import Stopwatch, log, step
from hor_spark.report.csv import segments_csv
from hor_spark.results import Model


def publish(
    model: Model,
    rows: LogRows | TableRows,
    gates: PassedGates,
    output: OutputFolder | None,
    watch: Stopwatch,
) -> None:
    """Write the run's files to the output, if there is one, and make it the current run.

    A backfill writes only to its own folder: the current run and the exports stay as they are.
    """
    if output:
        lock, folder = output.open_run()
        with step("Writing the report"):
            files = {
                runs.MODEL: model.to_json(),
                "segments.csv": segments_csv(model.tree, model.model_id),
                "report.html": model.to_html(),
            }
        manifest = manifest_of(model, folder, sorted(files), rows.provenance, gates, watch)
        files[runs.MANIFEST] = as_json(as_plain(manifest))
        runs.finish(lock, folder, files)
        if rows.provenance.backfill:
            log.info("Wrote %s", folder / "report.html")
            return
        runs.make_current(lock, folder, files, output.pipeline.publish.keep)
        log.info("Wrote %s", lock.folder / "report.html")
    if isinstance(rows, LogRows):
        write_exports(rows.pipeline, model, rows.data, rows.engine)
