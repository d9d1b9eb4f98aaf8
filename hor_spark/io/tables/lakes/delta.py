"""A Delta table's current files, from `deltalake`."""

import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.lakes.base import Lake, Snapshot, as_text

# Features of the Delta protocol that do not change how a file is read.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}
_CHECKED = {"deletionVectors", "columnMapping"}  # features that are refused only if they are in use


class Delta(Lake):
    kind, log_folder, on_spark = "Delta", "_delta_log", "delta"

    def snapshot(self) -> Snapshot:
        with self.asking_its_library():
            from deltalake import DeltaTable

            table = DeltaTable(self.root.key if self.root.is_local else self.root.path)
            metadata, features = table.metadata(), set(table.protocol().reader_features or ())
            if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
                raise self.refusal("column mapping")
            for feature in sorted(features - _HARMLESS - _CHECKED):
                raise self.refusal(f"the feature {feature}")
            if "deletionVectors" in features and _has_vectors(table):
                raise self.refusal("deletion vectors")
            added = pa.table(table.get_add_actions(flatten=True))
            values = {
                name: as_text(added[f"partition.{name}"]) for name in metadata.partition_columns
            }
            files = {
                self._file(path): {name: column[row] for name, column in values.items()}
                for row, path in enumerate(added["path"].to_pylist())
            }
            return Snapshot(files, pa.schema(table.schema().to_arrow()))

    def _file(self, path: str) -> StoragePath:
        """Resolve a file in the log. A shallow clone lists another table's files by full URI."""
        if re.match(r"\w+:/", path):
            return self.path_in_log(path if path.startswith("file:") else unquote(path))
        return self.root / unquote(path)


def _has_vectors(table: Any) -> bool:
    """Return whether any deletion vector exists. Databricks enables them in every new table."""
    try:
        return any(batch.num_rows for batch in table.deletion_vectors())
    except Exception:  # then there is one, and it cannot be read
        return True
