"""What a run's first stage had to do. A manifest records it, so this needs no Spark."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Work:
    days: int  # of the period, with views
    days_sessionized: list[str]  # ISO dates of the days whose views were collapsed anew
    days_matched: list[str]  # and of those whose order lines were matched anew
    files_read: int
