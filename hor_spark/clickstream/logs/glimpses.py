"""Looks at a log's values, which tell how it writes numbers and dates.

Of a table in files, each look is remembered for as long as the files that it saw stay as they are.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from hor_spark.backends.database import FILE, Database, FileTable
from hor_spark.backends.text import Rows, Sql, Steps
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.files import Part

_FIRST_ROWS = 200


@dataclass
class Glimpses:
    database: Database
    steps: Steps
    rows: Rows
    files: FileTable | None  # if each file's rows are its own affair
    part: Callable[[Sequence[Place]], Rows]
    reading: object  # all that decides which rows the files give
    _heads: dict[int, Rows] = field(default_factory=dict)  # the rows of so many first files

    def first(self, text: Sql) -> list[str]:
        """Return the text's values in the first rows."""
        if not (found := self.files and self.files.found):
            return list(filter(None, self._first(text, self.rows)))
        count, topic = 1, ("first", self.reading, self.steps.select({"own": text}, "files"))
        while True:
            head = found.parts[:count]
            texts = found.memory.recall(topic, head, partial(self._first_in, text, head))
            if len(texts) == _FIRST_ROWS or count >= len(found.parts):
                return list(filter(None, texts))
            count *= 8

    def _first_in(self, text: Sql, head: Sequence[Part]) -> list[str | None]:
        if self.files and self.files.found and len(head) == len(self.files.found.parts):
            return self._first(text, self.rows)
        if len(head) not in self._heads:
            self._heads[len(head)] = self.part([part.file for part in head])
        return self._first(text, self._heads[len(head)])

    def _first(self, text: Sql, rows: Rows) -> list[str | None]:
        first = f"(SELECT * FROM {self.steps.select({'own': text}, rows)} LIMIT {_FIRST_ROWS})"
        return [own for (own,) in self.database.fetch(first)]

    def distinct(self, text: Sql) -> set[str]:
        """Return all values of a text that has few, such as a date."""
        if not (self.files and (found := self.files.found)):
            return {own for _, own in self._distinct(text, "''", self.rows) if own}
        topic = "distinct", self.reading, self.steps.select({"own": text}, "files")
        fresh = [part.file for part in found.parts if not found.memory.knows(topic, [part])]
        seen, is_tagged = defaultdict[str, list[str]](list), len(fresh) > 1
        if fresh:
            for tag, own in self._distinct(text, FILE if is_tagged else "''", self.part(fresh)):
                seen[self.files.key_of(tag) if is_tagged else fresh[0].key].append(own)
        by_file = (found.memory.recall(topic, [p], seen[p.file.key].copy) for p in found.parts)
        return {own for values in by_file for own in values if own}

    def _distinct(self, text: Sql, tag: Sql, rows: Rows) -> list[tuple[str, str]]:
        selected = self.steps.select({"tag": tag, "own": text}, rows)
        return self.database.fetch(f"(SELECT DISTINCT * FROM {selected})")
