"""One try at a fit. A check that corrects the answer does so by asking for another."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from hor_spark.engine.repairs import Repairs
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.reports import Reports
from hor_spark.model.scope import Box
from hor_spark.options import FitOptions


@dataclass(frozen=True)
class Attempt:
    """The user's options and table, with the corrections that checks have made so far."""

    options: FitOptions
    repairs: Repairs = field(default_factory=Repairs)
    diagnostics: tuple[Diagnostic, ...] = ()  # why the earlier tries were given up
    reports: Reports = field(default_factory=Reports)  # what this try keeps of theirs
    near_changes: bool = False  # witnesses count only near the changes of a reading
    no_overlap: tuple[Box, ...] = ()  # the rows that the repairs leave out for that reason
    unadjusted: "Attempt | None" = None  # the try before a check adjusted for features
    as_given: "Attempt | None" = None  # the try before any check corrected the estimate
    fallback: "Attempt | None" = None  # what to try if the last correction cannot be fitted

    def has(self, code: str) -> bool:
        """Return whether an earlier try was given up for this reason."""
        return any(diagnostic.code == code for diagnostic in self.diagnostics)

    def changed(self, **changes: Any) -> Self:
        return replace(self, **changes)
