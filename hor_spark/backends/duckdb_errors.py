"""Turning the failures that a user's files or settings cause in DuckDB into clear errors."""

import errno
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import duckdb

from hor_spark.errors import InputError, first_line
from hor_spark.host.signals import interruption

_OUR_MESSAGE = r"(?:Unreadable input|InputError): (.*)"  # finds our own message within DuckDB's
# Phrases in DuckDB's CSV errors, with our wording of each. The empty phrase matches any error.
_CSV_ERRORS = {
    "Invalid unicode": "is not UTF-8. Set encoding to 'windows-1252', say, or to 'utf-8' to go on",
    "unterminated quote": "has a stray or unclosed quote",
    "Expected Number of Columns": "has a row that does not fit its header",
    "Maximum line size": "has a stray or unclosed quote, or a row of over 2 MB",
    "": "cannot be read as CSV",
}


@contextmanager
def explained(reword: Callable[[str], str]) -> Iterator[None]:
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
            raise InputError(reword(message)) from None
        raise


def _cause(error: duckdb.Error) -> str | None:
    text = str(error)
    if our_message := re.search(_OUR_MESSAGE, text):
        return our_message[1]
    if zone := re.search("Unknown TimeZone '(.*?)'", text):
        return f"DuckDB does not know the time zone {zone[1]!r}. Upgrade it, or use engine='spark'."
    if file := re.search(r"^\s*file = (.*)", text, re.MULTILINE):
        problem = next(problem for phrase, problem in _CSV_ERRORS.items() if phrase in text)
        line, row = re.search(r"on Line: (\d+)", text), re.search("Original Line: (.+)", text)
        where = f"{file[1]}, line {line[1]}," if line else file[1]
        return f"{where} {problem}{f': {row[1][:200]!r}' if row and 'row' in problem else ''}."
    if re.search("(?i)parquet|gzip|snappy|zstd|thrift|TProtocol|CSV|No files found", text):
        is_file_error = isinstance(error, duckdb.IOException | duckdb.InvalidInputException)
        if is_file_error or type(error) is duckdb.Error:
            return f"An input file is damaged, or was replaced during the run: {first_line(error)}"
    return None
