"""An Iceberg table's current files, from `pyiceberg`."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from hor_spark.errors import InputError, listing
from hor_spark.io.storage.arrow import s3_endpoint
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.formats.registry import PARQUET, format_of
from hor_spark.io.tables.lakes.base import Lake, Snapshot, Values, as_text
from hor_spark.io.tables.lakes.iceberg_files import IcebergFiles
from hor_spark.io.tables.streams import decompressed
from hor_spark.progress import log

METADATA = ".metadata.json"  # part of the name of every metadata file


@dataclass(frozen=True)
class Iceberg(Lake):
    metadata_file: StoragePath | None = None  # the metadata file, if the user chose one

    kind, log_folder, on_spark = "Iceberg", "metadata", "iceberg"

    def exists(self) -> bool:
        return super().exists() and bool(self._versions())

    def _versions(self) -> dict[StoragePath, int]:
        """Return each metadata file with its version number."""
        files = (file for file in (self.root / self.log_folder).children() if METADATA in file.name)
        return {file: int(n[1]) for file in files if (n := re.match(r"v?(\d+)[-.]", file.name))}

    def location(self) -> str:
        """Return the chosen or else the newest metadata file. Only a catalog could know better."""
        if self.metadata_file:
            return self.metadata_file.uri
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

    def _one_of_each_table(self, versions: dict[StoragePath, int]) -> list[StoragePath]:
        """Return one metadata file of each table that has been here: dropping one leaves its files.

        A new table counts versions from 0 again. So it has the lowest number, a repeated number, or
        the last file to be written, and only those files are opened.
        """
        changed = {entry.path: entry.changed for entry in (self.root / self.log_folder).entries()}
        counts, in_order = Counter(versions.values()), sorted(versions, key=versions.__getitem__)
        repeated = [file for file in in_order if counts[versions[file]] > 1]
        latest = max(versions, key=lambda file: changed.get(file.path, 0))
        candidates = (in_order[0], *repeated[:4], latest, in_order[-1])
        return list({_table_uuid(file): file for file in dict.fromkeys(candidates)}.values())

    def _resolve(self, path: str) -> StoragePath:
        """Resolve a path from the log. Iceberg writes paths without a URI's percent escapes."""
        return self.path_in_log(re.sub("^file:(//)?", "", path))

    def snapshot(self) -> Snapshot:
        with self.asking_its_library():
            from pyiceberg.table import StaticTable

            table = StaticTable.from_metadata(self.location().removeprefix("file:"), _properties())
            schema, current = table.schema(), table.current_snapshot()
            logged_root = self._resolve(table.location())
            if logged_root.is_local and os.path.realpath(logged_root.path) != os.path.realpath(
                self.root.path
            ):
                log.warning("%s is a copy. Its log names the files in %s.", self.root, logged_root)
            if any(field.initial_default is not None for field in schema.fields):
                raise self.refusal("default values")
            for manifest in current.manifests(table.io) if current else ():
                if manifest.content and manifest.fetch_manifest_entry(table.io):
                    raise self.refusal("delete files or deletion vectors")
            tasks = {self._resolve(task.file.file_path): task for task in table.scan().plan_files()}
            columns = schema.as_arrow()
            files = {file: _values(table, task.file, columns) for file, task in tasks.items()}
            not_parquet = {
                file.key for file in tasks if format_of(file.name) not in (PARQUET, None)
            }
            return Snapshot(files, columns, IcebergFiles.of(table, tasks, not_parquet))


def _properties() -> dict[str, str]:
    """Return pyiceberg's settings for an S3 endpoint other than Amazon's."""
    endpoint = s3_endpoint()
    return {"s3.endpoint": endpoint.url, "s3.region": endpoint.region} if endpoint else {}


def _table_uuid(file: StoragePath) -> bytes | None:
    with file.open() as stream:
        content = decompressed(stream, ".gz" if ".gz" in file.name else file.name)
    match = re.search(rb'"table-uuid"\s*:\s*"(.*?)"', content)
    return match[1] if match else None


def _values(table: Any, file: Any, columns: pa.Schema) -> Values:
    """Return the file's identity partition values. Files imported from Hive lack those columns."""
    values = {}
    for index, field in enumerate(table.specs()[file.spec_id].fields):
        name = table.schema().find_column_name(field.source_id)
        if str(field.transform) == "identity" and name in columns.names:
            dtype = columns.field(name).type
            if not isinstance(dtype, pa.BaseExtensionType):
                values[name] = as_text(pa.array([file.partition[index]], dtype))[0]
    return values
