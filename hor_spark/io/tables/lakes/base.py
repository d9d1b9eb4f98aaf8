"""`Lake`, the base class of table formats whose log lists their current files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import pyarrow as pa

from hor_spark.errors import InputError, first_line, needing
from hor_spark.io.storage.paths import StoragePath, is_remote, storage_path
from hor_spark.io.tables.formats.base import Format

Values = Mapping[str, str | None]  # a file's partition values as text, by column


@dataclass(frozen=True)
class Snapshot:
    """A table's current files, each with its partition values."""

    files: Mapping[StoragePath, Values]
    schema: pa.Schema | None = None
    # Set if the files' format alone cannot tell what their columns mean.
    reader: Format | None = None


@dataclass(frozen=True)
class Lake:
    """A table with a log, such as a Delta or Iceberg table."""

    root: StoragePath

    kind: ClassVar[str]
    log_folder: ClassVar[str]  # the folder in the root that holds the log
    # The format's name in Spark, which is also the name of our pip extra.
    on_spark: ClassVar[str | None] = None

    def exists(self) -> bool:
        return (self.root / self.log_folder).is_folder()

    def snapshot(self) -> Snapshot:
        raise NotImplementedError

    def location(self) -> str:
        """Return the path to pass to Spark's own reader of this format."""
        return self.root.uri

    def path_in_log(self, path: str) -> StoragePath:
        """Resolve a path from the log. Without Spark, its s3a:// is read as s3://."""
        if not self.root.is_on_hadoop:
            path = re.sub("^s3[an]://", "s3://", path)
        is_in_table = is_remote(path) and path.startswith(f"{self.root.path}/")
        return self.root.at(path) if is_in_table else storage_path(path)

    def refusal(self, feature: str) -> InputError:
        return InputError(
            f"The {self.kind} table {self.root} uses {feature}, which a list of its files cannot "
            f"honour. Read it with engine='spark', in a session that has {self.kind}."
        )

    @contextmanager
    def asking_its_library(self) -> Iterator[None]:
        """Turn a missing library, or any error that it raises, into an `InputError`."""
        with needing(str(self.on_spark), f"The {self.kind} table {self.root}"):
            try:
                yield
            except (ImportError, InputError):
                raise
            except Exception as error:  # the libraries have no common error
                raise InputError(
                    f"The {self.kind} table {self.root} cannot be read: {first_line(error)}"
                ) from None


def as_text(values: pa.ChunkedArray | pa.Array) -> list[str | None]:
    return values.cast(pa.string()).to_pylist()
