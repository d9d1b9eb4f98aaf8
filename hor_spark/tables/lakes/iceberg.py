"""An Iceberg table's current files, from `pyiceberg`."""

import os
import re
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from hor_spark.errors import InputError, listing
from hor_spark.progress import log
from hor_spark.storage.places import Place, place_of
from hor_spark.tables.lakes.base import Lake, Snapshot, Values, as_text

METADATA = ".metadata.json"


@dataclass(frozen=True)
class Iceberg(Lake):
    named: Place | None = None  # the metadata file, if the user chose one

    kind, mark, on_spark = "Iceberg", "metadata", "iceberg"

    def exists(self) -> bool:
        return super().exists() and bool(self._versions())

    def _versions(self) -> dict[Place, int]:
        files = (own for own in (self.root / self.mark).children() if METADATA in own.name)
        return {own: int(n[1]) for own in files if (n := re.match(r"v?(\d+)[-.]", own.name))}

    def location(self) -> str:
        """Return the newest metadata file. Only a catalog could know better."""
        if self.named:
            return self.named.uri
        versions = self._versions()
        newest = [file for file, number in versions.items() if number == max(versions.values())]
        firsts = [file for file, number in versions.items() if number == 0]
        if len(rivals := max(newest, firsts, key=len)) > 1:
            raise InputError(
                f"The Iceberg table {self.root} has rival histories, in "
                f"{listing(file.name for file in rivals)}. Give the path of the metadata file that "
                "its catalog names, or read it as table:NAME."
            )
        log.info("Reading the Iceberg table %s as of %s.", self.root, newest[0].name)
        return newest[0].uri

    def snapshot(self) -> Snapshot:
        with self.asking_its_library():
            from pyiceberg.table import StaticTable

            table = StaticTable.from_metadata(self.location().removeprefix("file:"))
            schema, current = table.schema(), table.current_snapshot()
            home = place_of(re.sub("^file:(//)?", "", table.location()))
            if home.is_local and os.path.realpath(home.path) != os.path.realpath(self.root.path):
                log.warning("%s is a copy. Its log names the files in %s.", self.root, home)
            if any(own.initial_default is not None for own in schema.fields):
                raise self.refusal("default values")
            for manifest in current.manifests(table.io) if current else ():
                if manifest.content and manifest.fetch_manifest_entry(table.io):
                    raise self.refusal("delete files or deletion vectors")
            files, columns = [task.file for task in table.scan().plan_files()], schema.as_arrow()
            # Iceberg writes paths as they are, without a URI's escapes.
            return Snapshot(
                {
                    place_of(re.sub("^file:(//)?", "", file.file_path)): _values(
                        table, file, columns
                    )
                    for file in files
                },
                columns,
            )


def _values(table: Any, file: Any, columns: pa.Schema) -> Values:
    """Return the file's plain partition values. Files taken over from Hive lack those columns."""
    found = {}
    for place, part in enumerate(table.specs()[file.spec_id].fields):
        name = table.schema().find_column_name(part.source_id)
        if str(part.transform) == "identity" and name in columns.names:
            dtype = columns.field(name).type
            if not isinstance(dtype, pa.BaseExtensionType):
                found[name] = as_text(pa.array([file.partition[place]], dtype))[0]
    return found
