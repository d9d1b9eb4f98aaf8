"""The options of sessionizing, of its engine, of a night's run, and of publishing."""

import datetime
import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from hor_spark.errors import InputError
from hor_spark.options.base import Declared, WithPreset, known_zone, option

_SIZE = re.compile(r"(?i)(?=.*[1-9])\d{1,6}(\.\d+)? ?[MGT](i?B)?")


class SessionOptions(WithPreset):
    """Options of `sessionize`, and of a pipeline's [sessionize] table."""

    PAPER: ClassVar[dict[str, Any]] = {
        "visit_time": "last",
        "price_rule": "nearest",
        "drop_never_bought": True,
        "max_price_changes": 2.0,
    }

    gap_minutes: float = option(10.0, "Longest pause within a session.", ge=0, le=1_440)
    order_hours: float = option(24.0, "Longest wait from a view to its order.", ge=0, le=8_784)
    min_discount: float = option(
        0.005, "A line is discounted when its price fell by more than this.", ge=0
    )
    free_price: float = option(0.0, "A line is free when a price is at most this.", ge=0)
    regular_price: Literal["commonest", "highest"] | None = option(
        None, "With one price column: which of a product's prices is the regular one."
    )
    time_zone: str = option("UTC", "Zone of times without an offset, and of day and hour.")
    visit_time: Literal["first", "last"] = option("first", "The view that dates a visit.")
    price_rule: Literal["known", "nearest"] = option(
        "known", "Price a visit as known at the view, or by the nearest order line."
    )
    drop_never_bought: bool = option(False, "Leave out products that nobody bought.")
    max_price_changes: float | None = option(
        None, "Leave out products whose original price changed more often per day.", ge=0
    )

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        return known_zone(name)


def _iso_date(value: Any) -> Any:
    """Accept only a date or YYYY-MM-DD. Pydantic would read 20180301 as seconds since 1970."""
    if isinstance(value, datetime.date) or re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)):
        return value
    raise InputError(f"{value!r} is not a date such as 2018-03-01.")


Date = Annotated[datetime.date, BeforeValidator(_iso_date)]


class PeriodOptions(Declared):
    """Which days `run` and `sessionize` cover; a pipeline's [period] table."""

    date: Date | None = option(
        None, "The last day whose logs are complete. Visits that are open at its end are left out."
    )
    since: Date | None = option(None, "The first day of visits.")
    window: int | None = option(
        None, "Days of visits up to and including date, instead of since.", ge=1, le=36_600
    )
    rebuild: bool = option(False, "Sessionize every day again, whatever earlier runs stored.")

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        if self.window and (self.since or not self.date):
            raise InputError("window counts back from date: give date, and no since.")
        if self.since and self.date and self.since > self.date:
            raise InputError(f"since={self.since} is after date={self.date}.")
        return self


class GateOptions(Declared):
    """What stops `run` or `fit` before it publishes; a pipeline's [gates] table."""

    min_rows: int | None = option(None, "Stop if the fit has fewer rows.", ge=1)
    max_dropped: float | None = option(
        None,
        "Stop if a larger share of the views, order lines or rows is left out as incomplete or "
        "unmatched.",
        ge=0,
        le=1,
    )
    max_drift: float | None = option(
        None,
        "Stop if a segment of the last model has drifted, by more than this share of its effect.",
        ge=0,
    )
    require_logs: bool = option(
        False, "Stop if date lacks views or order lines, or any day has far too few of one."
    )


class OutputOptions(Declared):
    """What `run` writes and keeps; a pipeline's [publish] table."""

    keep: int | None = option(None, "Delete all but this many runs. By default all stay.", ge=1)
    backdate: bool = option(
        False, "Let a run become the current one though its date is before the current one's."
    )
    visits: str | None = option(None, "Also write the visits to this path, or to table:NAME.")
    scores: str | None = option(None, "Write the scored visits to this path, or to table:NAME.")
    table_format: str | None = option(
        None, "Format of catalog tables, such as delta or iceberg. By default the session's."
    )


class EngineOptions(Declared):
    """Where `run`, `sessionize` and `simulate` compute; keys at the top of a pipeline."""

    engine: Literal["auto", "spark", "local"] = option(
        "auto",
        "Where to compute. 'local' is this process, with no Java. 'auto' takes it for local files, "
        "unless Spark is running or needed.",
    )
    memory_limit: str | None = option(
        None,
        "In process, the memory above which sessionizing, simulating and a run's fit spill to "
        "disk, such as 4GB. By default four fifths of the machine's, or of a container's.",
    )

    @field_validator("memory_limit")
    @classmethod
    def _known_size(cls, size: str | None) -> str | None:
        if size is not None and not _SIZE.fullmatch(size):
            raise InputError(f"{size!r} is not an amount of memory such as 512MB or 4GB.")
        return size

    @property
    def limit_bytes(self) -> float | None:
        """The stated memory limit in bytes."""
        size = self.memory_limit and re.match(r"(?i)([\d.]+) ?([MGT])", self.memory_limit)
        return float(size[1]) * 1_000 ** "BKMGT".index(size[2].upper()) if size else None
