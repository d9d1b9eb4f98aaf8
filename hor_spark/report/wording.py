"""Diagnostics as sentences, sorted by where a report puts them.

Models store a diagnostic's code and values, so a code that was released keeps its values' names.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from hor_spark.errors import listing
from hor_spark.model.diagnostics import CORRECTED, NOTED, WITHHELD, Diagnostic
from hor_spark.progress import log
from hor_spark.report.check_wording import CHECKS, Wording
from hor_spark.report.note_wording import HINTS, NOTES

# These came with a stored model and put its estimate in doubt, so they stand before its answer.
_DOUBTS: dict[str, Wording] = {"worded_doubt": "{text}"}
_ALARMS: dict[str, Wording] = {"worded_alarm": "{text}"}
# The codes "worded_…" and this one hold sentences that a stored table or model came with.
_POOR_JOINS: dict[str, Wording] = {"poor_join": "{text}"}
_WORDINGS = _DOUBTS | _ALARMS | HINTS | NOTES | _POOR_JOINS


def sentence(diagnostic: Diagnostic) -> str:
    """Return a diagnostic in words."""
    return "Advice is held back. " * (diagnostic.outcome == WITHHELD) + finding(diagnostic)


def finding(diagnostic: Diagnostic) -> str:
    """Return the same, without the words that mark a withheld action."""
    values = diagnostic.values
    if not (check := CHECKS.get(diagnostic.code)):
        return _filled(_WORDINGS[diagnostic.code], values)
    values = values | {
        "names": listing(values.get("columns", ())),
        "feature_names": listing(values.get("features", ())),
    }
    return _filled(check.found, values) + _filled(getattr(check, diagnostic.outcome), values)


def _filled(wording: Wording, values: Mapping[str, Any]) -> str:
    return (wording.format if isinstance(wording, str) else wording)(**values)


def out_of_scope(rows: Mapping[str, int]) -> list[Diagnostic]:
    """Return a diagnostic for each reason for which new rows get no action."""
    return [Diagnostic(f"{reason}_rows", {"rows": n}) for reason, n in rows.items() if n]


def announce_out_of_scope(rows: Mapping[str, int]) -> None:
    for diagnostic in out_of_scope(rows):
        announce(diagnostic)


def announce(diagnostic: Diagnostic) -> None:
    """Write a diagnostic to the log."""
    log.warning("%s", sentence(diagnostic))


def all_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return every diagnostic's sentence, but for those that only loading an old model adds."""
    return _worded(diagnostics, {*_WORDINGS, *CHECKS} - {"mean_prices", *_ALARMS})


def doubts(diagnostics: Iterable[Diagnostic], with_alarms: bool = True) -> tuple[str, ...]:
    """Return the sentences that withhold actions, or put an old model's estimate in doubt."""
    codes = {*_DOUBTS, *(_ALARMS if with_alarms else ())}
    return tuple(sentence(d) for d in diagnostics if d.outcome == WITHHELD or d.code in codes)


def corrections(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences on what checks did to the estimates."""
    return _worded((d for d in diagnostics if d.outcome == CORRECTED), CHECKS)


def hints(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences on how another tree would change the advice."""
    return _worded(diagnostics, HINTS)


def side_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences of the minor diagnostics, which a report lists below its answer."""
    minor = (d for d in diagnostics if d.code in NOTES or d.outcome == NOTED)
    return _worded(minor, {*NOTES, *CHECKS})


def _worded(diagnostics: Iterable[Diagnostic], codes: Collection[str]) -> tuple[str, ...]:
    """Return the sentences of the diagnostics that have one of these codes, in their order."""
    return tuple(sentence(diagnostic) for diagnostic in diagnostics if diagnostic.code in codes)
