"""Sniffing a log's values, to learn how it writes numbers and dates.

For a table in files, each result is cached until one of the files that it came from changes.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from hor_spark.backends.database import FILE, Database, FileTable
from hor_spark.backends.sql_text import Rows, Sql, Steps
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.files import Part

_FIRST_ROWS = 200  # enough to show a format, and quick to read
_GROWTH = 8  # if the first files have too few rows, the next try reads this many times as many
_VALUE = "own"  # the sniffed column; its name is hashed into the keys of the stored cache


@dataclass
class Sniffer:
    database: Database
    steps: Steps
    rows: Rows
    files: FileTable | None  # None unless each file can be read by itself
    read_files: Callable[[Sequence[StoragePath]], Rows]
    read_settings: object  # all that decides which rows the files give; part of the cache key
    _heads: dict[int, Rows] = field(default_factory=dict)  # the rows of the first n files, by n

    def first_values(self, text: Sql) -> list[str]:
        """Return the non-empty values of the expression `text` in the table's first rows."""
        if not (listing := self.files and self.files.listed):
            return list(filter(None, self._fetch_first(text, self.rows)))
        count, topic = 1, ("first", self.read_settings, self.steps.select({_VALUE: text}, "files"))
        while True:
            head = listing.parts[:count]
            texts = listing.file_cache.get_or_compute(
                topic, head, partial(self._fetch_first_from, text, head)
            )
            if len(texts) == _FIRST_ROWS or count >= len(listing.parts):
                return list(filter(None, texts))
            count *= _GROWTH

    def _fetch_first_from(self, text: Sql, head: Sequence[Part]) -> list[str | None]:
        if self.files and self.files.listed and len(head) == len(self.files.listed.parts):
            return self._fetch_first(text, self.rows)
        if len(head) not in self._heads:
            self._heads[len(head)] = self.read_files([part.file for part in head])
        return self._fetch_first(text, self._heads[len(head)])

    def _fetch_first(self, text: Sql, rows: Rows) -> list[str | None]:
        query = f"(SELECT * FROM {self.steps.select({_VALUE: text}, rows)} LIMIT {_FIRST_ROWS})"
        return [value for (value,) in self.database.fetch(query)]

    def distinct_values(self, text: Sql) -> set[str]:
        """Return all distinct values of an expression that has few, such as a date."""
        if not (self.files and (listing := self.files.listed)):
            return {value for _, value in self._fetch_distinct(text, "''", self.rows) if value}
        topic = "distinct", self.read_settings, self.steps.select({_VALUE: text}, "files")
        uncached = [
            part.file for part in listing.parts if not listing.file_cache.contains(topic, [part])
        ]
        sniffed, is_tagged = defaultdict[str, list[str]](list), len(uncached) > 1
        if uncached:
            rows = self.read_files(uncached)
            for tag, value in self._fetch_distinct(text, FILE if is_tagged else "''", rows):
                sniffed[self.files.key_of(tag) if is_tagged else uncached[0].key].append(value)
        by_file = (
            listing.file_cache.get_or_compute(topic, [part], sniffed[part.file.key].copy)
            for part in listing.parts
        )
        return {value for values in by_file for value in values if value}

    def _fetch_distinct(self, text: Sql, tag: Sql, rows: Rows) -> list[tuple[str, str]]:
        selected = self.steps.select({"tag": tag, _VALUE: text}, rows)
        return self.database.fetch(f"(SELECT DISTINCT * FROM {selected})")
