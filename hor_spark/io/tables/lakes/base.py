"""What a table format tells about its current files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import pyarrow as pa

from hor_spark.errors import InputError, first_line, needing
from hor_spark.io.storage.places import Place, is_remote, place_of
from hor_spark.io.tables.formats.base import Format

Values = Mapping[str, str | None]  # of the columns that are the same throughout a file, as text


@dataclass(frozen=True)
class Snapshot:
    files: Mapping[Place, Values]
    schema: pa.Schema | None = None
    reader: Format | None = None  # if the files' own format cannot tell what their columns mean


@dataclass(frozen=True)
class Lake:
    root: Place

    kind: ClassVar[str]
    mark: ClassVar[str]  # the folder in the root that holds the log
    on_spark: ClassVar[str | None] = None  # the format's name there, and that of our extra

    def exists(self) -> bool:
        return (self.root / self.mark).is_folder()

    def snapshot(self) -> Snapshot:
        raise NotImplementedError

    def location(self) -> str:
        """Return what Spark's own reader of the format is given."""
        return self.root.uri

    def place_in_log(self, path: str) -> Place:
        """Return a path that the log names. Spark writes s3a://, which needs no Spark to read."""
        if not self.root.is_hadoops:
            path = re.sub("^s3[an]://", "s3://", path)
        is_beside = is_remote(path) and path.startswith(f"{self.root.path}/")
        return self.root.at(path) if is_beside else place_of(path)

    def refusal(self, feature: str) -> InputError:
        return InputError(
            f"The {self.kind} table {self.root} uses {feature}, which a list of its files cannot "
            f"honour. Read it with engine='spark', in a session that has {self.kind}."
        )

    @contextmanager
    def asking_its_library(self) -> Iterator[None]:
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
