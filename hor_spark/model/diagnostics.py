"""Warnings and notes from a fit, as codes with values. `report/wording.py` has their sentences."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from hor_spark.model.reports import Reports


@dataclass(frozen=True)
class Diagnostic:
    """One warning or note, such as the code "rows_left_out" with the values `rows` and `why`."""

    code: str
    values: dict[str, Any] = field(default_factory=dict)  # plain JSON values


@dataclass
class Diagnostics:
    """Collects the diagnostics and the reports of a fit's steps."""

    announce: Callable[[Diagnostic], None]  # called at once for each, as a fit may take long
    noted: list[Diagnostic] = field(default_factory=list)
    reports: Reports = field(default_factory=Reports)

    def add(self, code: str, **values: Any) -> None:
        """Record a diagnostic."""
        self.noted.append(Diagnostic(code, values))
        self.announce(self.noted[-1])

    def report(self, **parts: Any) -> None:
        """Record the reports of a step, under the names that `Reports` has for them."""
        self.reports = replace(self.reports, **parts)
