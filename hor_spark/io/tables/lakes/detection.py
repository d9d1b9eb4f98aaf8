"""Detecting whether a path lies in a table with a log, or has one below it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.lakes.base import Lake
from hor_spark.io.tables.lakes.delta import Delta
from hor_spark.io.tables.lakes.iceberg import METADATA, Iceberg
from hor_spark.io.tables.lakes.others import Hudi, Sink

LAKES = (Delta, Iceberg, Hudi, Sink)  # tried in this order


def lake_at(path: StoragePath) -> Lake | None:
    """Return the table whose root folder or metadata file this is, if any."""
    if METADATA in path.name and path.parent.name == Iceberg.log_folder:
        return Iceberg(path.parent.parent, path)
    with suppress(OSError):  # we may lack permission for a folder above the data
        return next((lake for kind in LAKES if (lake := kind(path)).exists()), None)
    return None


def lakes_around(folders: Iterable[StoragePath]) -> list[Lake]:
    """Return the tables whose root is one of these folders, or lies above one."""
    ancestors = {path for folder in folders for path in _upwards(folder)}
    # Checking a remote folder costs a request, so the many partition folders are skipped.
    candidates = (path for path in ancestors if path.is_local or "=" not in path.name)
    return sorted(filter(None, map(lake_at, candidates)), key=lambda lake: lake.root.path)


def _upwards(folder: StoragePath) -> Iterator[StoragePath]:
    folder = folder.at(os.path.realpath(folder.path)) if folder.is_local else folder
    while folder.key.strip("/"):
        yield folder
        folder = folder.parent
    yield folder
