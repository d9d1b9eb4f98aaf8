"""Whether a path lies in a table with a log, or has one below it."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from hor_spark.io.storage.places import Place
from hor_spark.io.tables.lakes.base import Lake
from hor_spark.io.tables.lakes.delta import Delta
from hor_spark.io.tables.lakes.iceberg import METADATA, Iceberg
from hor_spark.io.tables.lakes.others import Hudi, Sink

LAKES = (Delta, Iceberg, Hudi, Sink)


def lake_at(place: Place) -> Lake | None:
    """Return the table of which this is the root, or a metadata file."""
    if METADATA in place.name and place.parent.name == Iceberg.mark:
        return Iceberg(place.parent.parent, place)
    with suppress(OSError):  # a folder above the data may be closed to us
        return next((lake for kind in LAKES if (lake := kind(place)).exists()), None)
    return None


def lakes_around(folders: Iterable[Place]) -> list[Lake]:
    """Return the tables whose root is one of these folders, or lies above one."""
    above = {own for folder in folders for own in _upwards(folder)}
    # Each look at a remote folder is a request, and partitions are many.
    places = (own for own in above if own.is_local or "=" not in own.name)
    return sorted(filter(None, map(lake_at, places)), key=lambda lake: lake.root.path)


def _upwards(folder: Place) -> Iterator[Place]:
    folder = folder.at(os.path.realpath(folder.path)) if folder.is_local else folder
    while folder.key.strip("/"):
        yield folder
        folder = folder.parent
    yield folder
