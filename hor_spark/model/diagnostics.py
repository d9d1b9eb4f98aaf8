"""Diagnostics: what a fit notices, as codes with values. `report/wording.py` words them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from hor_spark.model.reports import Reports


@dataclass(frozen=True)
class Diagnostic:
    """One thing that a reader must know, such as "rows_left_out" with `rows` and `why`."""

    code: str
    values: dict[str, Any] = field(default_factory=dict)  # plain JSON values


@dataclass
class Diagnostics:
    """Collects the diagnostics and the reports of a fit's steps."""

    announce: Callable[[Diagnostic], None]  # hears each at once, as a fit may take long
    noted: list[Diagnostic] = field(default_factory=list)
    reports: Reports = field(default_factory=Reports)

    def add(self, code: str, **values: Any) -> None:
        """Record a diagnostic."""
        self.noted.append(Diagnostic(code, values))
        self.announce(self.noted[-1])

    def report(self, **parts: Any) -> None:
        """Record the reports of a step, under the names that `Reports` has for them."""
        self.reports = replace(self.reports, **parts)
