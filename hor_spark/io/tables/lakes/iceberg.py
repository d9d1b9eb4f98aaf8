"""An Iceberg table's current files, from `pyiceberg`."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from hor_spark.errors import InputError, listing
from hor_spark.io.storage.arrow import s3_endpoint
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.formats.registry import PARQUET, format_of
from hor_spark.io.tables.lakes.base import Lake, Snapshot, Values, as_text
from hor_spark.io.tables.lakes.iceberg_files import IcebergFiles
from hor_spark.io.tables.streams import unpacked
from hor_spark.progress import log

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
        if len(rivals := max(newest, firsts, self._one_of_each_table(versions), key=len)) > 1:
            raise InputError(
                f"The Iceberg table {self.root} has rival histories, in "
                f"{listing(file.name for file in rivals)}. Give the path of the metadata file that "
                "its catalog names, or read it as table:NAME."
            )
        log.info("Reading the Iceberg table %s as of %s.", self.root, newest[0].name)
        return newest[0].uri

    def _one_of_each_table(self, versions: dict[Place, int]) -> list[Place]:
        """Return a metadata file of each table that has lived here: a dropped one leaves its own.

        A successor counts from 0 again, so it has the lowest number, a repeated one, or the last
        file to be written.
        """
        changed = {entry.path: entry.changed for entry in (self.root / self.mark).entries()}
        counts, in_order = Counter(versions.values()), sorted(versions, key=versions.__getitem__)
        repeated = [file for file in in_order if counts[versions[file]] > 1]
        latest = max(versions, key=lambda file: changed.get(file.path, 0))
        told = (in_order[0], *repeated[:4], latest, in_order[-1])
        return list({_table_uuid(file): file for file in dict.fromkeys(told)}.values())

    def _place(self, path: str) -> Place:
        """Iceberg writes paths as they are, without a URI's escapes."""
        return self.place_in_log(re.sub("^file:(//)?", "", path))

    def snapshot(self) -> Snapshot:
        with self.asking_its_library():
            from pyiceberg.table import StaticTable

            table = StaticTable.from_metadata(self.location().removeprefix("file:"), _properties())
            schema, current = table.schema(), table.current_snapshot()
            home = self._place(table.location())
            if home.is_local and os.path.realpath(home.path) != os.path.realpath(self.root.path):
                log.warning("%s is a copy. Its log names the files in %s.", self.root, home)
            if any(own.initial_default is not None for own in schema.fields):
                raise self.refusal("default values")
            for manifest in current.manifests(table.io) if current else ():
                if manifest.content and manifest.fetch_manifest_entry(table.io):
                    raise self.refusal("delete files or deletion vectors")
            tasks = {self._place(task.file.file_path): task for task in table.scan().plan_files()}
            columns = schema.as_arrow()
            files = {file: _values(table, task.file, columns) for file, task in tasks.items()}
            others = {file.key for file in tasks if format_of(file.name) not in (PARQUET, None)}
            return Snapshot(files, columns, IcebergFiles.of(table, tasks, others))


def _properties() -> dict[str, str]:
    """Return what tells pyiceberg of an object store other than Amazon's."""
    endpoint = s3_endpoint()
    return {"s3.endpoint": endpoint.url, "s3.region": endpoint.region} if endpoint else {}


def _table_uuid(file: Place) -> bytes | None:
    with file.open() as stream:
        content = unpacked(stream, ".gz" if ".gz" in file.name else file.name)
    found = re.search(rb'"table-uuid"\s*:\s*"(.*?)"', content)
    return found[1] if found else None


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
