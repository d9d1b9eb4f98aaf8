"""Turning the failures that a user's files or settings cause in DuckDB into clear errors."""

import errno
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import duckdb

from hor_spark.errors import InputError, first_line
from hor_spark.host.signals import interruption

_OURS = r"(?:Unreadable input|InputError): (.*)"
_CSV_FAULTS = {
    "Invalid unicode": "is not UTF-8. Set encoding to 'windows-1252', say, or to 'utf-8' to go on",
    "unterminated quote": "has a stray or unclosed quote",
    "Expected Number of Columns": "has a row that does not fit its header",
    "Maximum line size": "has a stray or unclosed quote, or a row of over 2 MB",
    "": "cannot be read as CSV",
}


@contextmanager
def explained(reworded: Callable[[str], str]) -> Iterator[None]:
    """Within this block a broken input file is an `InputError`, whichever query meets it."""
    try:
        yield
    except duckdb.OutOfMemoryException as error:
        raise MemoryError(
            f"{first_line(error)} Raise memory_limit, free the temporary folder's disk (see "
            "TMPDIR), or use engine='spark'."
        ) from None
    except RuntimeError as error:
        if "Query interrupted" in str(error):
            raise interruption(error) or KeyboardInterrupt from None
        raise
    except duckdb.Error as error:
        if "No space left" in str(error):
            raise OSError(errno.ENOSPC, first_line(error)) from None
        if message := _cause(error):
            raise InputError(reworded(message)) from None
        raise


def _cause(error: duckdb.Error) -> str | None:
    text = str(error)
    if ours := re.search(_OURS, text):
        return ours[1]
    if zone := re.search("Unknown TimeZone '(.*?)'", text):
        return f"DuckDB does not know the time zone {zone[1]!r}. Upgrade it, or use engine='spark'."
    if file := re.search(r"^\s*file = (.*)", text, re.MULTILINE):
        what = next(what for sign, what in _CSV_FAULTS.items() if sign in text)
        line, row = re.search(r"on Line: (\d+)", text), re.search("Original Line: (.+)", text)
        where = f"{file[1]}, line {line[1]}," if line else file[1]
        return f"{where} {what}{f': {row[1][:200]!r}' if row and 'row' in what else ''}."
    if re.search("(?i)parquet|gzip|snappy|zstd|thrift|TProtocol|CSV|No files found", text):
        is_of_a_file = isinstance(error, duckdb.IOException | duckdb.InvalidInputException)
        if is_of_a_file or type(error) is duckdb.Error:
            return f"An input file is damaged, or was replaced during the run: {first_line(error)}"
    return None
