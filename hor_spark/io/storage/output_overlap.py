"""Refusing an output that lies within an input, where the next run would read it as data."""

import os
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

from hor_spark.errors import InputError
from hor_spark.io.storage.paths import is_remote, storage_path, table_name, without_secrets


def require_outside(inputs: Iterable[object], *outputs: object, are_files: bool = False) -> None:
    """Raise if an input's folder or glob covers an output. Anything but a path is ignored.

    Outputs are taken for folders, so a glob that could match files in them counts too. With
    `are_files` they are single files.
    """
    for source in filter(_is_path, inputs):
        for output in filter(_is_path, outputs):
            if _covers(_names(source), _names(output), are_files):
                raise InputError(
                    without_secrets(
                        f"The output {output} lies within the input {source}, so the next run "
                        "would read it as data. Write it somewhere else."
                    )
                )


def _is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike) and not table_name(data)


def _names(path: object) -> list[str]:
    """Return a path's components, with links resolved. s3a:// and s3n:// count as s3://."""
    text = str(path)
    if is_remote(text):
        return list(filter(None, re.sub("^s3[an]:", "s3:", text).split("/")))
    return list(filter(None, os.path.realpath(storage_path(text).path).split("/")))


def _covers(source: list[str], output: list[str], is_file: bool) -> bool:
    """Return whether reading `source` would also read `output`. Both are lists of components."""
    for pattern, name in zip(source, output, strict=False):
        is_skipped = name.startswith(("_", "."))  # unless it is named without a glob
        if name != pattern and (is_skipped or not fnmatchcase(name, pattern)):
            return False
    if len(output) >= len(source):
        return not any(name.startswith(("_", ".")) for name in output[len(source) :])
    # An output may contain the input, as a run's folder holds its visits: that is harmless.
    is_matched = source[: len(output)] != output
    return is_matched and not is_file
