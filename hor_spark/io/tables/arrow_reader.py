"""Reading files in process: all at once, or as a stream of batches in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from hor_spark.host.spill import Keeper
from hor_spark.io.tables import parts
from hor_spark.io.tables.casting import retyped
from hor_spark.io.tables.files import Files, Part
from hor_spark.io.tables.formats.base import HasTotalsError, Layout
from hor_spark.io.tables.formats.columnar import Columnar
from hor_spark.io.tables.request import Request
from hor_spark.io.tables.streams import reading
from hor_spark.io.tables.survey import Survey
from hor_spark.io.tables.text_types import Spelling, choose, converted, surveyed

# Yields a file's rows in pieces: with at least these columns, by the file's own names, or with all.
_Pieces = Callable[[Sequence[str] | None], Iterator[pa.Table]]


class FileRows:
    """A table of files, in its final columns and types. It can be read more than once."""

    def __init__(
        self, files: Files, request: Request, opened: Sequence[tuple[_Pieces, Layout]]
    ) -> None:
        self._files, self._opened = files, opened
        layouts = [layout for _, layout in opened]
        self._as_read = parts.common_schema(files, layouts, request)
        self._spellings = self._choose_spellings(layouts, request)
        self.schema = self._typed(pa.Table.from_batches([], self._as_read)).schema

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield these columns, or all of them, in the order of the rows."""
        return map(self._typed, self._conformed(columns))

    def _conformed(self, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        schema = self._as_read
        if columns is not None:
            schema = pa.schema(map(schema.field, columns), schema.metadata)
        for part, (pieces, layout) in zip(self._files.parts, self._opened, strict=True):
            own = parts.own_names(layout.schema, self._as_read)
            # Rows are counted by a column, even if the folders give all that are wanted.
            held = [own[name] for name in schema.names if name in own] or layout.schema.names[:1]
            with reading(str(part.file)):
                for rows in pieces(None if columns is None else held):
                    yield parts.conformed(rows, part.values, schema, str(part.file))

    def _choose_spellings(self, layouts: list[Layout], request: Request) -> dict[str, Spelling]:
        folders = parts.in_folders_only(self._files, layouts, self._as_read)
        uses = parts.to_be_typed(self._as_read, self._files.format.is_text, folders, request)
        surveys = {name: Survey() for name in uses}
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            for rows in self._conformed(list(uses)) if uses else ():
                texts = (column.cast(pa.string()) for column in rows.columns)
                for name, survey in zip(
                    uses, pool.map(surveyed, texts, uses.values()), strict=True
                ):
                    surveys[name].merge(survey)
        clues = parts.clues_of(str(self._files.place), request, layouts)
        chosen = {name: choose(surveys[name], name, use, clues) for name, use in uses.items()}
        return {name: spelling for name, spelling in chosen.items() if spelling}

    def _typed(self, rows: pa.Table) -> pa.Table:
        for place, name in enumerate(rows.column_names):
            if spelling := self._spellings.get(name):
                column = converted(spelling, rows.column(place).cast(pa.string()))
                rows = retyped(rows, place, column)
        return rows


def read_arrow(files: Files, request: Request) -> pa.Table:
    opened = [_read_whole(files, part, request) for part in files.parts]
    return pa.concat_tables(FileRows(files, request, opened).batches())


def _read_whole(files: Files, part: Part, request: Request) -> tuple[_Pieces, Layout]:
    with reading(str(part.file)), part.file.open_for_arrow() as stream:
        rows, layout = files.format.read(stream, str(part.file), request)
    return lambda _: iter([rows]), layout


def streamed(files: Files, request: Request, keep: Keeper) -> FileRows:
    """Return the table, of which only a few batches are in memory at a time.

    Only all of a text tells its types, so it is parsed once and given to `keep`.
    """
    return FileRows(
        files, request, [_in_pieces(files, part, request, keep) for part in files.parts]
    )


def _in_pieces(files: Files, part: Part, request: Request, keep: Keeper) -> tuple[_Pieces, Layout]:
    file, reader = part.file, files.format
    with reading(str(file)):
        if isinstance(reader, Columnar):
            with file.open_for_arrow() as stream:
                layout = reader.layout(stream, str(file), request, 0)
            return lambda names: (rows for rows, _ in reader.pieces(file, request, names)), layout
        try:
            kept = [(keep(rows), layout) for rows, layout in reader.pieces(file, request)]
        except HasTotalsError:
            return _read_whole(files, part, request)
    layout = parts.of_all_pieces([layout for _, layout in kept])
    return lambda _: (load() for load, _ in kept), layout
