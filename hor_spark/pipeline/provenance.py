"""Where a run's rows came from, as its manifest records it."""

from dataclasses import dataclass

from hor_spark.clickstream.days.first_stage import Work
from hor_spark.io.storage.paths import storage_path, without_secrets
from hor_spark.io.tables.files import Input
from hor_spark.io.tables.opening import Data, is_on_disk, is_path
from hor_spark.model.records import optional


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a run's rows came from. Only a run on logs has the optional fields."""

    backfill: bool | None = optional()  # whether a run of a later date stays the current one
    last_day: str | None = optional()  # of the logs, for a run without a date
    input: str | None  # None if there is no source, or if a query made the rows from it
    inputs: dict[str, Input]  # by table
    visits: str | None = optional()  # their folder, relative to the output
    work: Work | None = optional()


def source_name(source: Data) -> str | None:
    """Return the input's name, without the password or token that a URI may hold."""
    if not is_path(source):
        return None if source is None else type(source).__name__
    if not is_on_disk(source):
        return without_secrets(str(source))
    return storage_path(source).uri.removeprefix("file:")
