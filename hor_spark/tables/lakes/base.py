"""What a table format tells about its current files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import pyarrow as pa

from hor_spark.errors import InputError, first_line, needing
from hor_spark.storage.places import Place

Values = Mapping[str, str | None]  # of the columns that are the same throughout a file, as text


@dataclass(frozen=True)
class Snapshot:
    files: Mapping[Place, Values]
    schema: pa.Schema | None = None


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
