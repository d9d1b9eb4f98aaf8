"""Writing a table with its scores, for the commands `score` and `policy`."""

from hor_spark.apply.added_columns import RequestedColumns
from hor_spark.apply.score import scored
from hor_spark.io.storage.output_overlap import require_outside
from hor_spark.io.storage.paths import storage_path, without_secrets
from hor_spark.io.tables.formats.registry import CSV, format_of
from hor_spark.io.tables.opening import needs_spark
from hor_spark.io.tables.writers import check_table_output, write_table
from hor_spark.model.tree import FittedModel
from hor_spark.options import ReadOptions
from hor_spark.progress import log, step


def check_scores_output(source: str, output: str, table_format: str | None) -> None:
    """Refuse an output that would replace something else, or become part of the input."""
    check_table_output(output, "scores", source, table_format)
    require_outside([source], output, are_files=bool(format_of(output)))


def write_scores(
    tree: FittedModel,
    source: str,
    output: str,
    wanted: RequestedColumns,
    read_options: ReadOptions,
    engine: str,
    table_format: str | None,
) -> None:
    """Write `source` to `output`, with the `wanted` columns of scores added."""
    check_scores_output(source, output, table_format)
    as_text = format_of(output) is CSV
    if needs_spark(output) or (engine == "auto" and storage_path(output).is_on_hadoop):
        engine = "spark"
    with (
        scored(tree, source, engine, read_options, wanted, streams=True, as_text=as_text) as table,
        step("Writing scores"),
    ):
        write_table(table, output, "scores", table_format)
    log.info("Wrote %s", without_secrets(output))
