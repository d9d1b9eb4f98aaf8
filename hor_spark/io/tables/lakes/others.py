"""Spark's streaming sinks, whose log lists the committed parts, and Hudi, which is refused."""

import json
import re
from urllib.parse import unquote

from hor_spark.errors import InputError
from hor_spark.io.storage.parts import data_files
from hor_spark.io.tables.lakes.base import Lake, Snapshot


class Sink(Lake):
    kind, log_folder = "streaming", "_spark_metadata"

    def snapshot(self) -> Snapshot:
        logs = [
            f
            for f in (self.root / self.log_folder).children()
            if re.fullmatch(r"\d+(\.compact)?", f.name)
        ]
        logs.sort(key=lambda file: int(file.name.partition(".")[0]))
        start = max((n for n, file in enumerate(logs) if "." in file.name), default=0)
        try:
            entries = [json.loads(line) for f in logs[start:] for line in f.read().splitlines()[1:]]
            # Names are unique, and the sink may have been moved.
            names = {unquote(entry["path"]).rpartition("/")[2] for entry in entries}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.root / self.log_folder} is damaged.") from None
        files = (self.root.at(entry.path) for entry in data_files(self.root))
        return Snapshot({file: {} for file in files if file.name in names})


class Hudi(Lake):
    kind, log_folder, on_spark = "Hudi", ".hoodie", "hudi"

    def snapshot(self) -> Snapshot:
        raise self.refusal("a timeline of file versions")
