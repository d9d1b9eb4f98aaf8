"""Which format a file has, by its name or else by its first bytes."""

from pathlib import PurePosixPath

from hor_spark.errors import InputError
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.formats.base import Format
from hor_spark.io.tables.formats.columnar import Feather, Orc, Parquet
from hor_spark.io.tables.formats.delimited import Csv
from hor_spark.io.tables.formats.json_lines import JsonLines
from hor_spark.io.tables.formats.whole_files import Stata
from hor_spark.io.tables.formats.workbook import Excel
from hor_spark.io.tables.streams import compression_of, decompressed, explaining_read_errors

CSV, PARQUET = Csv(), Parquet()
FORMATS = (CSV, JsonLines(), PARQUET, Feather(), Orc(), Excel(), Stata())
_SAVE = "Save the table as CSV or Parquet."
_FROM_R = "an R file. In R, save the table with arrow::write_parquet() or write.csv()."
# Files that we cannot read, by their endings or first bytes, with what to tell the user.
_UNSUPPORTED = {
    (".rds", ".rda", ".rdata"): _FROM_R,
    (b"PK\x03\x04",): "a zip archive or a workbook. Unpack it, or give a workbook its ending.",
    (b"\xd0\xcf\x11\xe0",): "a workbook without the ending .xls. Rename it.",
    (b"\x1f\x8b",): "gzip data without the ending .gz. Rename it.",
    (b"\x28\xb5\x2f\xfd",): "zstd data without the ending .zst. Rename it.",
    (b"\xfd7zXZ", b"7z\xbc\xaf", b"\x04\x22\x4d\x18", ".snappy", ".lz4"): "packed. Unpack it.",
    (".sav", ".zsav"): f"an SPSS file. {_SAVE}",
    (".sas7bdat", ".xpt"): f"a SAS file. {_SAVE}",
    (".pkl", ".pickle"): f"a pickle, which could run code. {_SAVE}",
    (".avro", b"Obj\x01"): f"an Avro file. {_SAVE}",
    (b"SQLite format 3", ".duckdb"): f"a database. {_SAVE}",
    (b"FEA1",): f"of Feather's first version. {_SAVE}",
}


def format_of(name: str) -> Format | None:
    path = PurePosixPath(name.lower())
    ending = (path.with_suffix("") if compression_of(name) else path).suffix
    return next((candidate for candidate in FORMATS if ending in candidate.endings), None)


def identify(file: StoragePath) -> Format:
    """Return a file's format. An unsupported one gets an error that says how to convert it."""
    by_name = format_of(file.name)
    if by_name and by_name is not CSV:
        return by_name
    with explaining_read_errors(str(file)), file.open() as stream:
        start = decompressed(stream, file.name, 64)
    for signatures, advice in _UNSUPPORTED.items():
        if any(
            start.startswith(signature)
            if isinstance(signature, bytes)
            else file.name.lower().endswith(signature)
            for signature in signatures
        ):
            raise InputError(f"{file} is {advice}")
    by_start = (candidate for candidate in FORMATS if start.startswith(candidate.magic))
    return next((candidate for candidate in by_start if not (by_name and candidate.is_text)), CSV)
