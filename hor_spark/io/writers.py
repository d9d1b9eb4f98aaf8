"""Writing a scored table. The path's ending chooses CSV; anything else is Parquet."""

import secrets
import shutil
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.io.files import PathLike, format_of, is_remote, local_path, spark_uri
from hor_spark.io.runs import check_output, claim_output
from hor_spark.model.values import is_text
from hor_spark.spellings import FORMULA_START


def check_scores_output(path: PathLike, source: PathLike) -> None:
    if format_of(str(path)) == "json" or str(path).lower().endswith((".tsv", ".txt")):
        raise InputError(f"Scores are written as .csv, .csv.gz or Parquet, not as {path}.")
    if is_remote(path):
        return
    place = local_path(path)
    if not is_remote(source) and local_path(source).resolve().is_relative_to(place.resolve()):
        raise InputError(f"The output {path} would overwrite the input.")
    if not place.is_file():
        check_output(place, "scores")
    elif "hor_effect" not in _column_names(place):
        raise InputError(f"{path} exists and holds no scores, so it is not overwritten.")


def _column_names(file: Path) -> tuple[str, ...]:
    from pyarrow import parquet

    from hor_spark.io.files import csv_layout

    try:
        if format_of(file.name) == "csv":
            return csv_layout(file).names
        return tuple(parquet.read_schema(file).names)
    except (InputError, pa.ArrowException):
        return ()


def write_scores(table: Any, path: PathLike) -> None:
    """Arrow writes one file, and Spark a folder of parts. Earlier scores there are replaced."""
    as_csv = format_of(str(path)) == "csv"
    if is_remote(path):
        _write_spark(table, str(path), as_csv)
        return
    place = local_path(path)
    place.parent.mkdir(parents=True, exist_ok=True)
    draft = place.with_name(f"draft-{secrets.token_hex(4)}-{place.name}")
    try:
        if isinstance(table, pa.Table):
            _write_arrow(table, draft, as_csv)
        else:
            claim_output(draft, "scores")
            _write_spark(table, spark_uri(draft), as_csv, mode="append")
        _remove(place)
        draft.rename(place)
    finally:
        _remove(draft)


def write_new_csv(table: pa.Table, path: PathLike) -> None:
    """A file for people to fill in. It may hold their work, so it is never replaced."""
    file = local_path(path)
    if file.exists():
        raise InputError(f"{path} exists, and is not overwritten. Choose a new file.")
    file.parent.mkdir(parents=True, exist_ok=True)
    columns = [
        pc.replace_substring_regex(c, f"^({FORMULA_START})", r"'\1") if is_text(c.type) else c
        for c in table.columns
    ]
    _write_arrow(pa.table(columns, names=table.column_names), file, as_csv=True)


def _remove(place: Path) -> None:
    if place.is_dir():
        shutil.rmtree(place)
    place.unlink(missing_ok=True)


def _write_arrow(table: pa.Table, file: Path, as_csv: bool) -> None:
    from pyarrow import csv, parquet

    if not as_csv:
        # Spark cannot read nanoseconds. The writer refuses to drop any that are not zero.
        try:
            parquet.write_table(table, file, coerce_timestamps="us")
        except pa.ArrowInvalid:
            parquet.write_table(table, file)
        return
    try:
        with pa.output_stream(str(file), compression="detect") as stream:
            csv.write_csv(table, stream)
    except pa.ArrowException as error:
        raise InputError(f"This table cannot be written as CSV ({error}). Use Parquet.") from None


def _write_spark(frame: Any, uri: str, as_csv: bool, mode: str = "errorifexists") -> None:
    from pyspark.errors import AnalysisException

    from hor_spark.io.spark_reader import first_line

    writer = frame.write.mode(mode)
    try:
        if as_csv:
            compression = "gzip" if uri.endswith(".gz") else None
            writer.csv(uri, header=True, escape='"', compression=compression)
        else:
            writer.parquet(uri)
    except AnalysisException as error:
        raise InputError(f"{uri} cannot be written: {first_line(error)}") from None
