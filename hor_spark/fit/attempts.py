"""Running a fit until no check asks for another try."""

from collections.abc import Callable, Collection
from typing import TypeVar

from hor_spark.checks.catalog import ON_PROFILE, ON_SAMPLE, ON_TABLE, Retry, run_checks
from hor_spark.checks.facts import ProfileFacts, SampleFacts, TableFacts
from hor_spark.designs.attempt import Attempt
from hor_spark.designs.base import WeakInstrument
from hor_spark.designs.encoding import encode, take_profile
from hor_spark.designs.options import without_instrument
from hor_spark.engine.base import Source
from hor_spark.engine.profile import Profile
from hor_spark.engine.repairs import Repairs
from hor_spark.errors import InputError
from hor_spark.model.diagnostics import CORRECTED, Diagnostic, Diagnostics
from hor_spark.model.reports import InstrumentReport, Reports
from hor_spark.model.roles import recorded_roles
from hor_spark.report.note_wording import weak_instrument
from hor_spark.report.wording import announce

Result = TypeVar("Result")


def until_checked(work: Callable[[TableFacts], Result], source: Source, attempt: Attempt) -> Result:
    """Return the result of the first try at `work` that no check corrects.

    If a correction cannot be fitted, its fallback is, which withholds the actions. If an instrument
    proves weak, the design "ambiguous" takes its place.
    """
    announced: list[Diagnostic] = []

    def announce_once(diagnostic: Diagnostic) -> None:
        if diagnostic not in announced:
            announced.append(diagnostic)
            announce(diagnostic)

    while True:
        diagnostics = _recorded_in(source, Diagnostics(announce_once, reports=attempt.reports))
        for diagnostic in attempt.diagnostics:
            diagnostics.record(diagnostic)
        try:
            return work(TableFacts(attempt=attempt, source=source, diagnostics=diagnostics))
        except Retry as retry:
            attempt = retry.attempt
        except WeakInstrument as weak:
            attempt = attempt.fallback or _without_instrument(attempt, weak)
        except InputError:
            if attempt.fallback is None:
                raise
            attempt = attempt.fallback


def checked_encoding(
    table: TableFacts, offered: Collection[str], profile: Profile | None = None
) -> SampleFacts:
    """Profile and encode the table, with the checks before and after each of those steps.

    `offered` names the designs that may be inferred. Pass `profile` if this attempt has one.
    """
    run_checks(ON_TABLE, table)
    profile = profile or take_profile(table.source, table.attempt)
    run_checks(ON_PROFILE, profiled := ProfileFacts(**vars(table), profile=profile))
    encoding = encode(profile, table.attempt, offered, table.diagnostics)
    run_checks(ON_SAMPLE, encoded := SampleFacts(**vars(profiled), encoding=encoding))
    return encoded


def _without_instrument(attempt: Attempt, weak: WeakInstrument) -> Attempt:
    """Return the try with ranges that follows one whose instrument was too weak."""
    design, strength, coverage = str(attempt.options.unbought), weak.strength, weak.coverage
    reason = weak_instrument(design, coverage)
    values = {"design": design, "strength": strength, "coverage": coverage}
    report = InstrumentReport(usable=False, strength=strength, coverage=coverage, reason=reason)
    return Attempt(
        options=without_instrument(attempt.options, reason),
        repairs=Repairs(left_out=attempt.repairs.left_out, reads=attempt.repairs.reads),
        diagnostics=(Diagnostic("weak_instrument", values),),
        reports=Reports(instrument=report),
    )


def _recorded_in(source: Source, diagnostics: Diagnostics) -> Diagnostics:
    """Copy a visit table's recorded funnel and notes into the diagnostics, and return those.

    The notes are not logged again: that happened when the table was made.
    """
    if roles := recorded_roles(source.schema):
        diagnostics.report(funnel=roles.funnel)
        poor_joins = len(roles.funnel.poor_joins or ()) if roles.funnel else 0  # the first notes
        diagnostics.noted += [
            Diagnostic("poor_join" if index < poor_joins else "worded_note", {"text": note})
            for index, note in enumerate(roles.notes)
        ]
        removed = roles.funnel.visits.removed if roles.funnel else {}
        diagnostics.noted += [
            Diagnostic(f"{fault}_visits", {"visits": removed[fault]}, CORRECTED)
            for fault in ("shared_id", "thin_day")
            if removed.get(fault)
        ]
    return diagnostics
