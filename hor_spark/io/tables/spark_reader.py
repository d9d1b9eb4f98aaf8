"""Reading files and catalog tables with Spark, to the same values as `arrow_reader`.

We list most tables' files ourselves. The session lists them if it has a reader for the table's
log, such as Delta's, or if they are remote and we are a Spark Connect client.
"""

import io
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from hor_spark.errors import InputError, first_line
from hor_spark.io.storage.paths import (
    PathLike,
    StoragePath,
    is_remote,
    is_s3,
    storage_path,
    without_secrets,
)
from hor_spark.io.storage.sharing import require_reachable
from hor_spark.io.tables import merging
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.files import Files, Part, find_files, folder_values
from hor_spark.io.tables.formats.base import FileLayout, Format
from hor_spark.io.tables.formats.registry import CSV, PARQUET, format_of
from hor_spark.io.tables.lakes.base import Values
from hor_spark.io.tables.lakes.detection import LAKES, lake_at
from hor_spark.io.tables.request import Request, Use, folded
from hor_spark.io.tables.spark_scans import FILE, SCANS, OnExecutors, Scan
from hor_spark.io.tables.spark_types import spark_schema, with_types
from hor_spark.io.tables.streams import explaining_read_errors
from hor_spark.io.tables.text_profile import TextProfile
from hor_spark.spark.frames import arrow_schema, is_connect, named, resolved

_MAX_WHOLE_BYTES = 1 << 30  # the largest file that one executor task reads whole


def read_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        return resolved(spark.table(name))
    except AnalysisException as error:
        raise InputError(f"table:{name} cannot be read: {first_line(error)}") from None


@dataclass
class _Group:
    """Parts that one scan reads."""

    scan: Scan
    constants: Values  # partition values that neither the files nor Spark's folder discovery give
    files: list[StoragePath]
    schema: StructType | None = None


class SparkFiles:
    """A table of files, read with Spark."""

    def __init__(
        self,
        spark: SparkSession,
        path: PathLike,
        request: Request | None = None,
        file_cache: FileCache | None = None,
    ) -> None:
        self._spark, self._request = spark, request or Request()
        self.name = without_secrets(str(path))
        self.listed: Files | None = None  # None if only the session can list the files
        self.layouts: list[FileLayout] = []
        self.folders: list[str] = []  # the columns whose values come only from folder names
        if is_s3(path) and not is_connect(spark):
            require_reachable(spark, storage_path(path))
        if is_remote(path) and is_connect(spark):
            self._frame, self.format = _read_on_server(spark, str(path), self._request)
        elif (frame := _read_lake(spark, path)) is not None:
            self._frame, self.format = frame, PARQUET
        else:
            self.listed = files = find_files(path, file_cache)
            self.format = files.format
            with ThreadPoolExecutor(1 if files.root.is_local else 16) as pool:
                self.layouts = list(pool.map(lambda part: self._layout(files, part), files.parts))
            self._schema = merging.common_schema(files, self.layouts, self._request)
            self.folders = merging.in_folders_only(files, self.layouts, self._schema)
            self._groups = self._grouped(files)
        self.clues = merging.clues_of(self.name, self._request, self.layouts)

    @property
    def plain_parquet(self) -> list[StoragePath]:
        """Return the files, if they are local Parquet that needs no conversion, or else nothing.

        Only the columns in `folders` may be missing from them.
        """
        listed = self.listed
        if not listed or listed.format is not PARQUET or listed.declared:
            return []
        file_schema = pa.schema(
            [column for column in self._schema if column.name not in self.folders]
        )
        is_same = all(
            layout.schema == file_schema and layout.on_spark is not None for layout in self.layouts
        )
        is_same &= not merging.to_be_typed(file_schema, False, (), self._request)
        has_mixed_partitions = any(
            name not in self.folders for part in listed.parts for name in part.values
        )
        files = [part.file for part in listed.parts]
        return (
            files if is_same and not has_mixed_partitions and all(f.is_local for f in files) else []
        )

    def typed(self) -> DataFrame:
        """Return the rows, with the types that the request's uses call for."""
        frame, is_text = self._raw_rows(None).drop(FILE), self.format.is_text
        uses = merging.to_be_typed(arrow_schema(frame), is_text, self.folders, self._request)
        return with_types(frame, uses, self.clues, self._folder_profiles(uses))

    def rows(self, only: Collection[StoragePath] | None = None, tagged: bool = False) -> DataFrame:
        """Return the rows of all files, or of `only` some. Columns read from CSV are text."""
        uses, frame = dict.fromkeys(self.folders, Use.KEPT), self._raw_rows(only)
        frame = with_types(frame, uses, self.clues, self._folder_profiles(uses)) if uses else frame
        return frame if tagged else frame.drop(FILE)

    def _folder_profiles(self, uses: dict[str, Use]) -> dict[str, TextProfile]:
        """Return the profiles of the partition columns, from folder names alone."""
        values = (
            [merging.partition_values(p.values, (), self._schema) for p in self.listed.parts]
            if self.listed
            else []
        )
        return {
            name: TextProfile.of(
                pa.array([partition.get(name) for partition in values], pa.string()), uses[name]
            )
            for name in self.folders
            if name in uses
        }

    def _layout(self, files: Files, part: Part) -> FileLayout:
        file = part.file
        if ":" in file.name and file.is_local:
            raise InputError(f"Spark cannot read {file}, as its name has a colon. Rename it.")
        if file.name.startswith(("_", ".")):
            raise InputError(f"Spark skips {file}, as its name starts with _ or a dot. Rename it.")
        layout = merging.layout_of(files, part, self._request, "spark", partial(self._sniff, file))
        if layout.on_spark is None and part.size > _MAX_WHOLE_BYTES:
            raise InputError(
                f"One task must take {file} whole, and so it may have {_MAX_WHOLE_BYTES >> 20:,} "
                "MB. Split it, or save it as Parquet or as UTF-8 CSV with its header on top and no "
                "totals or footer."
            )
        return layout

    def _sniff(self, file: StoragePath, max_bytes: int) -> FileLayout:
        with explaining_read_errors(str(file)), file.open() as stream:
            return self.format.layout(stream, str(file), self._request, max_bytes)

    def _file_schema(self, group: _Group) -> StructType:
        """Return the columns as Spark finds them: in the first file, or for JSON in all."""
        assert self.listed
        files = group.files if self.format.is_sparse else group.files[:1]
        wanted, uris = set(files), [file.pattern for file in files]
        schema_json = self.listed.file_cache.get_or_compute(
            ("schema", self._spark.version, group.scan.layout.schema.names),
            (part for part in self.listed.parts if part.file in wanted),
            lambda: group.scan.file_schema(uris).jsonValue(),
        )
        return StructType.fromJson(schema_json)

    def _grouped(self, files: Files) -> list[_Group]:
        """Group the files that Spark's own reader can read into scans. Ours reads the others."""
        groups: dict[str, _Group] = {}
        for part, layout in zip(files.parts, self.layouts, strict=True):
            if layout.on_spark is None:
                continue
            names = merging.names_in_file(layout.schema, self._schema)
            file_types = {name: layout.schema.field(source).type for name, source in names.items()}
            if any(t.num_fields and t != self._schema.field(n).type for n, t in file_types.items()):
                continue  # Spark casts a struct's fields by position
            values = merging.partition_values(part.values, names, self._schema)
            base = reduce(lambda folder, _: folder.parent, values, part.file.parent)
            is_discoverable = list(folder_values(part.file, base).items()) == list(values.items())
            folders, constants = (tuple(values), {}) if is_discoverable else ((), values)
            discovery = base.uri if folders else None, folders
            key = repr((self._shape(layout, names), layout.on_spark, discovery, constants))
            scan = SCANS[self.format.name](
                self._spark, self.format, self._request, layout, *discovery
            )
            groups.setdefault(key, _Group(scan, constants, [])).files.append(part.file)
        return list(groups.values())

    def _shape(self, layout: FileLayout, names: dict[str, str]) -> object:
        """Return what must be equal in the layouts of parts that one scan reads."""
        if self.format.is_sparse:
            return {name: source for name, source in names.items() if name != source}
        types = {name: layout.schema.field(source).type for name, source in names.items()}
        cast = [
            field.name for field in self._schema if types.get(field.name, field.type) != field.type
        ]
        return names, types, layout.is_whole, [names[name] in layout.void for name in cast]

    def _raw_rows(self, only: Collection[StoragePath] | None) -> DataFrame:
        """Return the rows of all files or of `only` some, before any text is parsed."""
        if not self.listed:
            return self._frame.withColumn(FILE, F.lit(""))
        wanted = set(only or (part.file for part in self.listed.parts))
        frames = [
            self._scanned(group, files)
            for group in self._groups
            if (files := [file for file in group.files if file in wanted])
        ]
        wanted.difference_update(*(group.files for group in self._groups))
        laid_out = zip(self.listed.parts, self.layouts, strict=True)
        if for_our_reader := {
            p.file: (p.values, layout.encoding) for p, layout in laid_out if p.file in wanted
        }:
            known = {file.key: details for file, details in for_our_reader.items()}
            reader = OnExecutors(self.format, self._request, self._schema, known)
            frames.append(reader.rows(self._spark, [file.pattern for file in for_our_reader]))
        return resolved(reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames))

    def _scanned(self, group: _Group, files: Sequence[StoragePath]) -> DataFrame:
        """Return some of a group's files in the table's columns and types."""
        scan, table = group.scan, self._schema
        group.schema = group.schema or self._file_schema(group)
        frame = scan.rows([file.pattern for file in files], group.schema)
        if self.format.is_sparse:  # Spark has found all columns, and their types
            present = set(map(folded, frame.columns))
            for name in (name for name in table.names if folded(name) not in present):
                frame = frame.withColumn(name, F.lit(group.constants.get(name)).cast("string"))
            return frame
        names, columns = merging.names_in_file(scan.layout.schema, table), []
        for field in table:
            source = names.get(field.name)
            if source and scan.layout.schema.field(source).type == field.type != pa.null():
                columns.append(named(source).alias(field.name))
                continue
            column = named(source or field.name)
            if source in scan.layout.void or not (source or field.name in scan.folders):
                column = F.lit(group.constants.get(field.name))
            columns.append(
                column.cast(spark_schema(pa.schema([field]))[0].dataType).alias(field.name)
            )
        return frame.select(*columns, FILE)


def _read_lake(spark: SparkSession, path: PathLike) -> DataFrame | None:
    """Return a Delta, Iceberg or Hudi table, if this is its root and the session can read it."""
    lake = lake_at(storage_path(path))
    return _load(spark, lake.on_spark, lake.location()) if lake and lake.on_spark else None


def _load(spark: SparkSession, format_name: str, path: str) -> DataFrame | None:
    try:
        return resolved(spark.read.format(format_name).option("mergeSchema", True).load(path))
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            return None
        if isinstance(error, AnalysisException):
            why = first_line(error).partition("] ")[2].partition(" SQLSTATE")[0]
            raise InputError(f"{without_secrets(path)} cannot be read: {why}") from None
        raise


def _read_on_server(spark: SparkSession, path: str, request: Request) -> tuple[DataFrame, Format]:
    """Return a remote table over Spark Connect, whose client cannot list it."""
    folders = [path := path.rstrip("/")]
    while "/" in (above := folders[-1].rpartition("/")[0]).partition("//")[2]:
        folders.append(above)
    for folder in folders:
        for kind in (kind for kind in LAKES if kind.on_spark):
            log = f"{folder}/{kind.log_folder}" + (
                "/*.metadata.json" if kind.log_folder.isalpha() else ""
            )
            if _exists(spark, log):
                frame = _load(spark, str(kind.on_spark), path) if folder == path else None
                if frame is None:
                    raise InputError(
                        f"{without_secrets(folder)} is a {kind.kind} table. Over Spark Connect, "
                        f"name that folder, on a server that has {kind.kind}."
                    )
                return frame, PARQUET
    file_format = format_of(path) or PARQUET
    if file_format is CSV:
        top = "\n".join(row[0] for row in spark.read.text(path).limit(200).collect()).encode()
        schema = CSV.layout(io.BytesIO(top), without_secrets(path) + " ", request, 1 << 24).schema
        return OnExecutors(CSV, request, schema, {}).rows(spark, [path]).drop(FILE), CSV
    if (frame := _load(spark, file_format.name, path)) is None:
        raise InputError(f"Over Spark Connect, a remote {file_format.name} file cannot be read.")
    return frame, file_format


def _exists(spark: SparkSession, pattern: str) -> bool:
    try:
        resolved(spark.read.format("binaryFile").load(pattern))
    except Exception:  # it does not exist, or we lack permission
        return False
    return True
