"""Reading files in process: all at once, or as a stream of batches in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from hor_spark.host.spill import Keeper
from hor_spark.io.tables import merging
from hor_spark.io.tables.casting import retyped
from hor_spark.io.tables.files import Files, Part
from hor_spark.io.tables.formats.base import FileLayout, HasTotalsError
from hor_spark.io.tables.formats.columnar import Columnar
from hor_spark.io.tables.request import Request
from hor_spark.io.tables.streams import explaining_read_errors
from hor_spark.io.tables.text_profile import TextProfile
from hor_spark.io.tables.text_types import Conversion, choose, converted, profile_of

# Yields a file's rows in pieces, with at least the given columns, or all of them for None. The
# columns are named as in the file.
_Pieces = Callable[[Sequence[str] | None], Iterator[pa.Table]]


class FileRows:
    """A table of files, in its final columns and types. It can be read more than once."""

    def __init__(
        self, files: Files, request: Request, sources: Sequence[tuple[_Pieces, FileLayout]]
    ) -> None:
        self._files, self._sources = files, sources
        layouts = [layout for _, layout in sources]
        self._raw_schema = merging.common_schema(files, layouts, request)
        self._conversions = self._choose_conversions(layouts, request)
        self.schema = self._typed(pa.Table.from_batches([], self._raw_schema)).schema

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield these columns, or all of them, in the order of the rows."""
        return map(self._typed, self._conformed(columns))

    def _conformed(self, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        schema = self._raw_schema
        if columns is not None:
            schema = pa.schema(map(schema.field, columns), schema.metadata)
        for part, (pieces, layout) in zip(self._files.parts, self._sources, strict=True):
            file_names = merging.names_in_file(layout.schema, self._raw_schema)
            # Read at least one column to get the row count, even if folder names give all values.
            wanted = [
                file_names[name] for name in schema.names if name in file_names
            ] or layout.schema.names[:1]
            with explaining_read_errors(str(part.file)):
                for rows in pieces(None if columns is None else wanted):
                    yield merging.conformed(rows, part.values, schema, str(part.file))

    def _choose_conversions(
        self, layouts: list[FileLayout], request: Request
    ) -> dict[str, Conversion]:
        folders = merging.in_folders_only(self._files, layouts, self._raw_schema)
        uses = merging.to_be_typed(self._raw_schema, self._files.format.is_text, folders, request)
        profiles = {name: TextProfile() for name in uses}
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            for rows in self._conformed(list(uses)) if uses else ():
                texts = (column.cast(pa.string()) for column in rows.columns)
                for name, profile in zip(
                    uses, pool.map(profile_of, texts, uses.values()), strict=True
                ):
                    profiles[name].merge(profile)
        clues = merging.clues_of(str(self._files.root), request, layouts)
        chosen = {name: choose(profiles[name], name, use, clues) for name, use in uses.items()}
        return {name: conversion for name, conversion in chosen.items() if conversion}

    def _typed(self, rows: pa.Table) -> pa.Table:
        for index, name in enumerate(rows.column_names):
            if conversion := self._conversions.get(name):
                column = converted(conversion, rows.column(index).cast(pa.string()))
                rows = retyped(rows, index, column)
        return rows


def read_arrow(files: Files, request: Request) -> pa.Table:
    sources = [_read_whole(files, part, request) for part in files.parts]
    return pa.concat_tables(FileRows(files, request, sources).batches())


def _read_whole(files: Files, part: Part, request: Request) -> tuple[_Pieces, FileLayout]:
    with explaining_read_errors(str(part.file)), part.file.open_for_arrow() as stream:
        rows, layout = files.format.read(stream, str(part.file), request)
    return lambda _: iter([rows]), layout


def streamed(files: Files, request: Request, keep: Keeper) -> FileRows:
    """Return the table, of which only a few batches are in memory at a time.

    The types of text depend on all its values, so text is parsed once and stored with `keep`.
    """
    return FileRows(
        files, request, [_in_pieces(files, part, request, keep) for part in files.parts]
    )


def _in_pieces(
    files: Files, part: Part, request: Request, keep: Keeper
) -> tuple[_Pieces, FileLayout]:
    file, reader = part.file, files.format
    with explaining_read_errors(str(file)):
        if isinstance(reader, Columnar):
            with file.open_for_arrow() as stream:
                layout = reader.layout(stream, str(file), request, 0)
            return lambda names: (rows for rows, _ in reader.pieces(file, request, names)), layout
        try:
            kept = [(keep(rows), layout) for rows, layout in reader.pieces(file, request)]
        except HasTotalsError:
            return _read_whole(files, part, request)
    layout = merging.of_all_pieces([layout for _, layout in kept])
    return lambda _: (load() for load, _ in kept), layout
