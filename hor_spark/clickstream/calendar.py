"""Days of the configured time zone, as numbers since 1970, and the period that a run covers."""

import datetime
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from hor_spark.model.funnel import Dates
from hor_spark.options import PeriodOptions

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MICROSECOND = datetime.timedelta(microseconds=1)
_OPEN_END = 10**8  # a day number beyond any date, for a period without a start or an end


def day_of(date: datetime.date) -> int:
    return (date - _EPOCH.date()).days


def date_of(day: int) -> datetime.date:
    return _EPOCH.date() + datetime.timedelta(days=day)


@dataclass(frozen=True)
class Period:
    """The days from `first` to `last`, both included, in the time zone `zone`."""

    zone: str
    first: int = -_OPEN_END
    last: int = _OPEN_END

    @classmethod
    def of(cls, options: PeriodOptions, zone: str) -> "Period":
        last = day_of(options.date) if options.date else _OPEN_END
        first = day_of(options.since) if options.since else -_OPEN_END
        return cls(zone, last - options.window + 1 if options.window else first, last)

    @property
    def has_start(self) -> bool:
        return self.first > -_OPEN_END

    @property
    def has_end(self) -> bool:
        return self.last < _OPEN_END

    def contains(self, day: int) -> bool:
        return self.first <= day <= self.last

    def midnight(self, day: int) -> int:
        """Return the day's first moment, in microseconds."""
        start = datetime.datetime.combine(date_of(day), datetime.time(), ZoneInfo(self.zone))
        return (start - _EPOCH) // _MICROSECOND

    def days_in_reach(self, day: int, reach: int) -> range:
        """Return the days that may hold the view of an order line of this day.

        The view is at most `reach` microseconds before the order.
        """
        earliest = _EPOCH + (self.midnight(day) - reach) * _MICROSECOND
        return range(day_of(earliest.astimezone(ZoneInfo(self.zone)).date()), day + 1)

    def dates(self) -> Dates:
        """Return the period's two ends, as the funnel records them."""
        return Dates(
            since=str(date_of(self.first)) if self.has_start else None,
            date=str(date_of(self.last)) if self.has_end else None,
        )
