"""Step 4 of a run: the checks that a fitted model must pass before it is published."""

from collections.abc import Iterator
from dataclasses import dataclass

from hor_spark.apply.evaluate import evaluate
from hor_spark.errors import GateError, InputError, listing
from hor_spark.io.storage import runs
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.opening import Data
from hor_spark.model.funnel import Funnel
from hor_spark.model.privacy import shareable_message
from hor_spark.model.records import optional
from hor_spark.options import FitOptions, GateOptions
from hor_spark.pipeline.output import OutputFolder
from hor_spark.pipeline.rows import LogRows, TableRows
from hor_spark.progress import log, step
from hor_spark.report.summarizing import summarize
from hor_spark.report.summary import Summary
from hor_spark.results import Model, load

# Rows that a fault in the logs removes, unlike those that a rule removes by design.
_DROPPED = {
    "views": ("no_user", "no_time", "no_product", "no_currency"),
    "lines": ("incomplete", "no_view"),
}


@dataclass(frozen=True)
class Reading:
    limit: float  # True for require_logs
    seen: float | list[str]  # for require_logs, the logs that fall short


@dataclass(frozen=True)
class PassedGates:
    """What each gate saw. A gate that is not set, or had no model to compare with, is None."""

    min_rows: Reading | None = optional()
    max_dropped: Reading | None = optional()
    require_logs: Reading | None = optional()
    max_drift: Reading | None = optional()


# A gate's reading, and a line for each way in which it fails.
_Checked = tuple[Reading | None, list[str]]


def check_gates(
    gates: GateOptions, model: Model, rows: LogRows | TableRows, output: OutputFolder | None
) -> PassedGates:
    """Return what the gates saw, or raise a `GateError`. This locks the output, if there is one."""
    replaced = _lock_output(rows, output) if output else None
    summary = summarize(model.tree, model.model_id)
    min_rows, too_few = _min_rows(gates.min_rows, summary)
    max_dropped, too_many = _max_dropped(gates.max_dropped, summary)
    require_logs, missing = _require_logs(gates.require_logs, summary.reports.funnel)
    failures, max_drift = too_few + too_many + missing, None
    needs_last_run = failures or gates.max_drift is not None
    last = runs.current_run(replaced) if replaced and needs_last_run else None
    if last and gates.max_drift is not None and not failures:
        with step("Comparing with the last model"):
            moves = _moves(load(last.path), summary, rows.data, rows.fit_options)
        max_drift, failures = _max_drift(gates.max_drift, moves)
    if failures:
        kept = " The last run stays in place." if last else ""
        raise GateError(
            "\n".join([f"A gate stopped the run; nothing was published.{kept}", *failures])
        )
    return PassedGates(min_rows, max_dropped, require_logs, max_drift)


def _lock_output(rows: LogRows | TableRows, output: OutputFolder) -> Place | None:
    """Lock the output, so that the run that the gates compare with is the one that is replaced.

    Returns the output's folder, or None for a backfill, which replaces no run.
    """
    # Read the provenance first, as a table's files may change while we wait for the lock. A run
    # on logs, whose provenance depends on the output's current run, holds the lock already.
    is_backfill = rows.provenance.backfill
    lock = output.open_run().lock
    return None if is_backfill else lock.folder


def _min_rows(limit: int | None, summary: Summary) -> _Checked:
    if not limit:
        return None, []
    failure = f"min_rows={limit:,}: the fit has {summary.rows:,} rows."
    return Reading(limit, summary.rows), [failure] if summary.rows < limit else []


def _max_dropped(limit: float | None, summary: Summary) -> _Checked:
    if limit is None:
        return None, []
    share, what = max(_dropped(summary))
    failure = f"max_dropped={limit:g}: {share:.1%} of the {what}."
    return Reading(limit, share), [failure] if share > limit else []


def _dropped(summary: Summary) -> Iterator[tuple[float, str]]:
    left_out = sum(summary.left_out.values())
    yield left_out / (left_out + summary.rows), f"rows were left out: {summary.left_out}"
    if funnel := summary.reports.funnel:
        for table, flow in (("views", funnel.views), ("lines", funnel.lines)):
            lost = {why: flow.removed[why] for why in _DROPPED[table] if why in flow.removed}
            yield sum(lost.values()) / max(flow.rows_in, 1), f"{table} were left out: {lost}"
        for join in (join for join in funnel.poor_joins or () if join.day):
            yield 1 - join.matched / join.rows, f"lines of a day were left out. {join}".rstrip(".")


def _require_logs(required: bool, funnel: Funnel | None) -> _Checked:
    if not required:
        return None, []
    if not funnel or not funnel.period or funnel.missing_on_date is None:
        raise InputError("require_logs needs visits that were sessionized up to a date.")
    missing, thin = funnel.missing_on_date, funnel.thin_days or {}
    failures = [f"require_logs: there are no {log} on {funnel.period.date}." for log in missing]
    failures += [f"require_logs: too few {log} on {listing(days)}." for log, days in thin.items()]
    return Reading(required, [*missing, *thin]), failures


def _max_drift(limit: float, moves: list[tuple[float, str]]) -> _Checked:
    change, what = max(moves, default=(0.0, ""))
    failure = f"max_drift={limit:g}: {what}."
    return Reading(limit, min(change, 1e300)), [failure] if change > limit else []


def _moves(last: Model, new: Summary, data: Data, options: FitOptions) -> list[tuple[float, str]]:
    """Return how far each effect of the last model has moved, where chance does not explain it.

    Ranges have no test, so there the move of the low end counts as it is.
    """
    stated = {"treatment": new.treatment, "outcome": new.outcome}
    stated |= {k: v for k, v in options.stated().items() if k in FitOptions.OF_THE_DATA}
    try:
        segments = evaluate(last.tree, last.model_id, data, stated).segments
    except InputError as error:
        log.warning("%s", error)
        why = shareable_message(str(error), {feature.name for feature in last.tree.features})
        return [(float("inf"), f"the last model does not fit this data ({why})")]
    moves = []
    for segment in segments:
        for effect in segment.effects:
            name, counts = "effect", bool(effect.drift)
            then, now = effect.fitted.interval.estimate, effect.now.interval.estimate
            if effect.fitted.range and effect.now.range:
                name, counts = "range's low end", True
                then, now = effect.fitted.range.range_low, effect.now.range.range_low
            where = f"for {segment.rule}, arm {effect.now.arm}"
            if (then is None) != (now is None):
                moves.append((float("inf"), f"{where}, only one of the two runs has a figure"))
            elif then is not None and now is not None and counts:
                change = abs(now - then) / max(abs(then), 1e-300)
                moves.append((change, f"{where}, the {name} went from {then:.3g} to {now:.3g}"))
    return moves
