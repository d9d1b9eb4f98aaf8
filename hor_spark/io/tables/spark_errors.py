"""Turning the failures that a user's files or SQL cause in Spark into `InputError`s."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

from pyspark.sql import SparkSession

from hor_spark.errors import InputError
from hor_spark.io.storage.paths import without_secrets
from hor_spark.spark.settings import setting

# Finds our own message within Spark's.
_OUR_MESSAGE = r"(?:Unreadable input|hor_spark\.[\w.]+Error): (.*?)(?: SQLSTATE.*)?$"
# Errors that a user's SQL causes.
_BAD_EXPRESSION = (
    r"\[(CAST_INVALID_INPUT|DIVIDE_BY_ZERO|INVALID_DATETIME_PATTERN|INCONSISTENT_BEHAVIOR_CROSS).*"
)
# Finds the name of the file that Spark failed to read.
_BAD_FILE = r"(?:while reading|Could not read footer for) file:? (?:.*?path=)?(\S+?)[.;]?\s"
# Errors that mean a file's content is broken.
_BAD_CONTENT = (
    "FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|MALFORMED_RECORD|Malformed records|EOFExc|"
    "TextParsingException|PARQUET_TYPE_ILLEGAL|CANNOT_MERGE_SCHEMAS"
    "|while reading file|native.*library"
)
# Patterns in such errors, with our wording of each. The empty pattern matches any error.
_READ_ERRORS = {
    "FileNotFound|FILE_NOT_EXIST": "it was removed or replaced during the run",
    "EOFExc|Unexpected end of input stream": "it is cut off",
    "TextParsingException": "it has a stray or unclosed quote, or a value of over 4 MB",
    "JsonParse|JsonEOF|MALFORMED_RECORD|Malformed records": "some line is not one JSON object",
    "DATA_TYPE_MISMATCH|PARQUET_TYPE|CANNOT_MERGE": "a column's type differs between the parts, or "
    "is one that Spark lacks",
    "native.*library": "this Spark lacks its compression",
    "": "it is damaged, or not of the format that its name says",
}
# These fail a read too, but running again may help, so they are not the input's fault.
_TRANSIENT = "OutOfMemoryError|Timeout|ConnectException|SocketException|BlockMissingException"
_TRANSIENT += "|No space left"


@contextmanager
def strict_reading(spark: SparkSession, source: str = "The input") -> Iterator[None]:
    """Within this block a broken input file is an `InputError`, whichever action meets it."""
    try:
        with (
            # With pruning, Spark does not notice ragged rows.
            setting(spark, "spark.sql.csv.parser.columnPruning.enabled", "false"),
            setting(spark, "spark.sql.csv.filterPushdown.enabled", "false"),
            setting(spark, "spark.sql.legacy.timeParserPolicy", "CORRECTED"),
        ):
            yield
    except InputError:
        raise
    except Exception as error:
        if message := _cause(error, source):
            raise InputError(without_secrets(message)) from None
        raise


def _cause(error: Exception, source: str) -> str | None:
    text = str(error)
    if hasattr(error, "getStackTrace"):
        text += "\n" + (error.getStackTrace() or "")
    if our_messages := [
        message
        for message in re.findall(_OUR_MESSAGE, text, re.MULTILINE)
        if "{" not in message[:2]
    ]:
        return our_messages[0]
    if failed := re.search(_BAD_EXPRESSION, text):
        return f"A computed column, or a mapping's sql, where or time_format, fails: {failed[0]}"
    if duplicate := re.search(r"COLUMN_ALREADY_EXISTS\] The column `(.*?)`", text):
        return f"{source} has several columns named {duplicate[1]!r}, as Spark ignores letter case."
    if not re.search(_BAD_CONTENT, text) or re.search(_TRANSIENT, text):
        return None
    file = re.search(_BAD_FILE, text)
    where = unquote(re.sub("^(file:)?//(?=/)", "", file[1])) if file else source
    if row := re.search(r"Malformed CSV record: (.*?)(?: SQLSTATE|$)", text, re.MULTILINE):
        return f"{where} has a row that does not fit its header: {row[1][:200]!r}."
    problem = next(problem for pattern, problem in _READ_ERRORS.items() if re.search(pattern, text))
    return f"{where} cannot be read: {problem}."
