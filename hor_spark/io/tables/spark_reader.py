"""Reading files and catalog tables with Spark, to the same values as `arrow_reader`."""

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
from hor_spark.io.storage.places import PathLike, Place, is_remote, is_s3, place_of, without_secrets
from hor_spark.io.storage.sharing import require_reachable
from hor_spark.io.tables import parts, unlisted
from hor_spark.io.tables.files import Files, Part, find_files, folder_values
from hor_spark.io.tables.formats.base import Layout
from hor_spark.io.tables.formats.registry import PARQUET
from hor_spark.io.tables.lakes.base import Values
from hor_spark.io.tables.memory import Memory
from hor_spark.io.tables.request import Request, Use, folded
from hor_spark.io.tables.spark_scans import FILE, SCANS, OnExecutors, Scan
from hor_spark.io.tables.spark_types import spark_schema, with_types
from hor_spark.io.tables.streams import reading
from hor_spark.io.tables.survey import Survey
from hor_spark.spark.frames import arrow_schema, is_connect, named, resolved

_MOST_WHOLE = 1 << 30  # bytes of a file that an executor takes whole


def read_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        return resolved(spark.table(name))
    except AnalysisException as error:
        raise InputError(f"table:{name} cannot be read: {first_line(error)}") from None


@dataclass
class _Group:
    """Parts that one scan reads."""

    scan: Scan
    fixed: Values  # of the columns that neither their files nor a row of folders give
    files: list[Place]
    schema: StructType | None = None


class SparkFiles:
    """A table of files. Some tables only the session can list, and those have none `found`."""

    def __init__(
        self,
        spark: SparkSession,
        path: PathLike,
        request: Request | None = None,
        memory: Memory | None = None,
    ) -> None:
        self._spark, self._request = spark, request or Request()
        self.name = without_secrets(str(path))
        self.found: Files | None = None
        self.layouts: list[Layout] = []
        self.folders: list[str] = []  # the columns that are in the names of folders only
        if is_s3(path) and not is_connect(spark):
            require_reachable(spark, place_of(path))
        if is_remote(path) and is_connect(spark):
            self._frame, self.format = unlisted.on_the_server(spark, str(path), self._request)
        elif (frame := unlisted.by_its_own_reader(spark, path)) is not None:
            self._frame, self.format = frame, PARQUET
        else:
            self.found = files = find_files(path, memory)
            self.format = files.format
            with ThreadPoolExecutor(1 if files.place.is_local else 16) as pool:
                self.layouts = list(pool.map(lambda part: self._layout(files, part), files.parts))
            self._table = parts.common_schema(files, self.layouts, self._request)
            self.folders = parts.in_folders_only(files, self.layouts, self._table)
            self._groups = self._grouped(files)
        self.clues = parts.clues_of(self.name, self._request, self.layouts)

    @property
    def plain_parquet(self) -> list[Place]:
        """Return the files if they are local Parquet that holds all but `folders` just as it is."""
        found = self.found
        if not found or found.format is not PARQUET or found.declared:
            return []
        own = pa.schema([column for column in self._table if column.name not in self.folders])
        is_same = all(it.schema == own and it.on_spark is not None for it in self.layouts)
        is_same &= not parts.to_be_typed(own, False, (), self._request)
        is_told = any(name not in self.folders for part in found.parts for name in part.values)
        files = [part.file for part in found.parts]
        return files if is_same and not is_told and all(f.is_local for f in files) else []

    def typed(self) -> DataFrame:
        """Return the rows, with the types that the request's uses call for."""
        frame, is_text = self._text(None).drop(FILE), self.format.is_text
        uses = parts.to_be_typed(arrow_schema(frame), is_text, self.folders, self._request)
        return with_types(frame, uses, self.clues, self._of_folders(uses))

    def rows(self, only: Collection[Place] | None = None, tagged: bool = False) -> DataFrame:
        """Return the rows of all files, or of `only` some. A CSV file's own columns are text."""
        uses, frame = dict.fromkeys(self.folders, Use.KEPT), self._text(only)
        frame = with_types(frame, uses, self.clues, self._of_folders(uses)) if uses else frame
        return frame if tagged else frame.drop(FILE)

    def _of_folders(self, uses: dict[str, Use]) -> dict[str, Survey]:
        values = (
            [parts.own_values(p.values, (), self._table) for p in self.found.parts]
            if self.found
            else []
        )
        return {
            name: Survey.of(pa.array([own.get(name) for own in values], pa.string()), uses[name])
            for name in self.folders
            if name in uses
        }

    def _layout(self, files: Files, part: Part) -> Layout:
        file = part.file
        if ":" in file.name and file.is_local:
            raise InputError(f"Spark cannot read {file}, as its name has a colon. Rename it.")
        if file.name.startswith(("_", ".")):
            raise InputError(f"Spark skips {file}, as its name starts with _ or a dot. Rename it.")
        layout = parts.layout_of(files, part, self._request, "spark", partial(self._look, file))
        if layout.on_spark is None and part.size > _MOST_WHOLE:
            raise InputError(
                f"One task must take {file} whole, and so it may have {_MOST_WHOLE >> 20:,} MB. "
                "Split it, or save it as Parquet or as UTF-8 CSV with its header on top and no "
                "totals or footer."
            )
        return layout

    def _look(self, file: Place, most: int) -> Layout:
        with reading(str(file)), file.open() as stream:
            return self.format.layout(stream, str(file), self._request, most)

    def _own_schema(self, group: _Group) -> StructType:
        """Return the columns as Spark finds them: in the first file, or if sparse in them all."""
        assert self.found
        files = group.files if self.format.is_sparse else group.files[:1]
        wanted, uris = set(files), [file.pattern for file in files]
        fact = self.found.memory.recall(
            ("schema", self._spark.version, group.scan.layout.schema.names),
            (part for part in self.found.parts if part.file in wanted),
            lambda: group.scan.own_schema(uris).jsonValue(),
        )
        return StructType.fromJson(fact)

    def _grouped(self, files: Files) -> list[_Group]:
        groups: dict[str, _Group] = {}
        for part, layout in zip(files.parts, self.layouts, strict=True):
            if layout.on_spark is None:
                continue
            names = parts.own_names(layout.schema, self._table)
            own_types = {name: layout.schema.field(own).type for name, own in names.items()}
            if any(t.num_fields and t != self._table.field(n).type for n, t in own_types.items()):
                continue  # Spark casts a struct's fields by position
            values = parts.own_values(part.values, names, self._table)
            base = reduce(lambda place, _: place.parent, values, part.file.parent)
            in_a_row = list(folder_values(part.file, base).items()) == list(values.items())
            folders, fixed = (tuple(values), {}) if in_a_row else ((), values)
            where = base.uri if folders else None, folders
            key = repr((self._shape(layout, names), layout.on_spark, where, fixed))
            scan = SCANS[self.format.name](self._spark, self.format, self._request, layout, *where)
            groups.setdefault(key, _Group(scan, fixed, [])).files.append(part.file)
        return list(groups.values())

    def _shape(self, layout: Layout, names: dict[str, str]) -> object:
        """Return what must be equal in the layouts of parts that one scan reads."""
        if self.format.is_sparse:
            return {name: own for name, own in names.items() if name != own}
        types = {name: layout.schema.field(own).type for name, own in names.items()}
        cast = [own.name for own in self._table if types.get(own.name, own.type) != own.type]
        return names, types, layout.is_whole, [names[name] in layout.void for name in cast]

    def _text(self, only: Collection[Place] | None) -> DataFrame:
        if not self.found:
            return self._frame.withColumn(FILE, F.lit(""))
        wanted = set(only or (part.file for part in self.found.parts))
        frames = [
            self._scanned(group, files)
            for group in self._groups
            if (files := [file for file in group.files if file in wanted])
        ]
        wanted.difference_update(*(group.files for group in self._groups))
        laid_out = zip(self.found.parts, self.layouts, strict=True)
        if ours := {p.file: (p.values, own.encoding) for p, own in laid_out if p.file in wanted}:
            known = {file.key: own for file, own in ours.items()}
            reader = OnExecutors(self.format, self._request, self._table, known)
            frames.append(reader.rows(self._spark, [file.pattern for file in ours]))
        return resolved(reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames))

    def _scanned(self, group: _Group, files: Sequence[Place]) -> DataFrame:
        """Return some of a group's files in the table's columns and types."""
        scan, table = group.scan, self._table
        group.schema = group.schema or self._own_schema(group)
        frame = scan.rows([file.pattern for file in files], group.schema)
        if self.format.is_sparse:  # Spark has found all columns, and their types
            held = set(map(folded, frame.columns))
            for name in (name for name in table.names if folded(name) not in held):
                frame = frame.withColumn(name, F.lit(group.fixed.get(name)).cast("string"))
            return frame
        names, columns = parts.own_names(scan.layout.schema, table), []
        for field in table:
            own = names.get(field.name)
            if own and scan.layout.schema.field(own).type == field.type != pa.null():
                columns.append(named(own).alias(field.name))
                continue
            column = named(own or field.name)
            if own in scan.layout.void or not (own or field.name in scan.folders):
                column = F.lit(group.fixed.get(field.name))
            columns.append(
                column.cast(spark_schema(pa.schema([field]))[0].dataType).alias(field.name)
            )
        return frame.select(*columns, FILE)
