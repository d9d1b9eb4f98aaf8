"""Which format a file has, by its name or else by its first bytes."""

from pathlib import PurePosixPath

from hor_spark.errors import InputError
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.formats.base import Format
from hor_spark.io.tables.formats.columnar import Feather, Orc, Parquet
from hor_spark.io.tables.formats.delimited import Csv
from hor_spark.io.tables.formats.desktop import Stata
from hor_spark.io.tables.formats.json_lines import JsonLines
from hor_spark.io.tables.formats.workbook import Excel
from hor_spark.io.tables.streams import packing_of, reading, unpacked

CSV, PARQUET = Csv(), Parquet()
FORMATS = (CSV, JsonLines(), PARQUET, Feather(), Orc(), Excel(), Stata())
_SAVE = "Save the table as CSV or Parquet."
_FROM_R = "an R file. In R, save the table with arrow::write_parquet() or write.csv()."
_UNREAD = {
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
    ending = (path.with_suffix("") if packing_of(name) else path).suffix
    return next((own for own in FORMATS if ending in own.endings), None)


def identify(file: Place) -> Format:
    """Return the format. A file that is no table of ours gets a message with the way out."""
    named = format_of(file.name)
    if named and named is not CSV:
        return named
    with reading(str(file)), file.open() as stream:
        start = unpacked(stream, file.name, 64)
    for signs, what in _UNREAD.items():
        if any(
            start.startswith(sign) if isinstance(sign, bytes) else file.name.lower().endswith(sign)
            for sign in signs
        ):
            raise InputError(f"{file} is {what}")
    by_start = (own for own in FORMATS if start.startswith(own.magic))
    return next((own for own in by_start if not (named and own.is_text)), CSV)
