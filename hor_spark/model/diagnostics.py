"""What a fit's checks found, as codes with values. `report/wording.py` has their sentences."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Final, Literal

from hor_spark.model.reports import Reports

Outcome = Literal["corrected", "withheld", "noted"]
CORRECTED: Final = "corrected"  # the answer allows for it
WITHHELD: Final = "withheld"  # some or all actions are "cannot tell", with the code as their reason
NOTED: Final = "noted"  # it changes no answer


@dataclass(frozen=True)
class Diagnostic:
    """One finding, such as the code "rows_left_out" with the values `rows` and `why`."""

    code: str
    values: dict[str, Any] = field(default_factory=dict)  # plain JSON values
    outcome: Outcome = NOTED


@dataclass
class Diagnostics:
    """Collects the diagnostics and the reports of a fit's steps."""

    announce: Callable[[Diagnostic], None]  # called at once for each, as a fit may take long
    noted: list[Diagnostic] = field(default_factory=list)
    reports: Reports = field(default_factory=Reports)

    def add(self, code: str, outcome: Outcome = NOTED, /, **values: Any) -> None:
        """Record a diagnostic. One that is `WITHHELD` withholds every action of the model."""
        self.record(Diagnostic(code, values, outcome))

    def record(self, diagnostic: Diagnostic) -> None:
        self.noted.append(diagnostic)
        self.announce(diagnostic)

    def has(self, code: str) -> bool:
        return any(diagnostic.code == code for diagnostic in self.noted)

    def report(self, **parts: Any) -> None:
        """Record the reports of a step, under the names that `Reports` has for them."""
        self.reports = replace(self.reports, **parts)
