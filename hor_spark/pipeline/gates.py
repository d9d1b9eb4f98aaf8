"""Step 4 of a run: the checks that a fitted model must pass before it is published."""

from collections.abc import Iterator
from dataclasses import dataclass

from hor_spark.apply.evaluate import evaluate
from hor_spark.errors import GateError, InputError, listing
from hor_spark.io.storage import runs
from hor_spark.io.storage.paths import StoragePath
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

# The drop reasons that point to faulty logs. The other reasons remove rows by design.
_FAULT_REASONS = {
    "views": ("no_user", "no_time", "no_product", "no_currency"),
    "lines": ("incomplete", "no_view"),
}


@dataclass(frozen=True)
class GateResult:
    """One gate's limit, and the value that was compared with it."""

    limit: float  # True for require_logs
    seen: float | list[str]  # for require_logs, the logs that fall short


@dataclass(frozen=True)
class PassedGates:
    """What each gate saw. A gate that is not set, or had no model to compare with, is None."""

    min_rows: GateResult | None = optional()
    max_dropped: GateResult | None = optional()
    require_logs: GateResult | None = optional()
    max_drift: GateResult | None = optional()


# JSON has no infinity, so the manifest records an unbounded change as this.
_MAX_CHANGE = 1e300
# The least divisor of a relative change, for an effect that was 0.
_MIN_EFFECT = 1e-300

# A gate's result, and a message for each way in which it fails.
_Check = tuple[GateResult | None, list[str]]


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
    last_run = runs.current_run(replaced) if replaced and needs_last_run else None
    if last_run and gates.max_drift is not None and not failures:
        with step("Comparing with the last model"):
            changes = _effect_changes(load(last_run.path), summary, rows.data, rows.fit_options)
        max_drift, failures = _max_drift(gates.max_drift, changes)
    if failures:
        last_run_note = " The last run stays in place." if last_run else ""
        raise GateError(
            "\n".join([f"A gate stopped the run; nothing was published.{last_run_note}", *failures])
        )
    return PassedGates(min_rows, max_dropped, require_logs, max_drift)


def _lock_output(rows: LogRows | TableRows, output: OutputFolder) -> StoragePath | None:
    """Lock the output, so that the run that the gates compare with is the one that is replaced.

    Returns the output's folder, or None for a backfill, which replaces no run.
    """
    # Read the provenance first, as a table's files may change while we wait for the lock. A run
    # on logs, whose provenance depends on the output's current run, holds the lock already.
    is_backfill = rows.provenance.backfill
    lock = output.open_run().lock
    return None if is_backfill else lock.folder


def _min_rows(limit: int | None, summary: Summary) -> _Check:
    if not limit:
        return None, []
    failure = f"min_rows={limit:,}: the fit has {summary.rows:,} rows."
    return GateResult(limit, summary.rows), [failure] if summary.rows < limit else []


def _max_dropped(limit: float | None, summary: Summary) -> _Check:
    if limit is None:
        return None, []
    share, description = max(_dropped_shares(summary))
    failure = f"max_dropped={limit:g}: {share:.1%} of the {description}."
    return GateResult(limit, share), [failure] if share > limit else []


def _dropped_shares(summary: Summary) -> Iterator[tuple[float, str]]:
    """Yield each share of rows that faults in the data removed, with its description."""
    left_out = sum(summary.left_out.values())
    yield left_out / (left_out + summary.rows), f"rows were left out: {summary.left_out}"
    if funnel := summary.reports.funnel:
        for table, flow in (("views", funnel.views), ("lines", funnel.lines)):
            if flow is None:
                continue
            lost = {
                reason: flow.removed[reason]
                for reason in _FAULT_REASONS[table]
                if reason in flow.removed
            }
            yield sum(lost.values()) / max(flow.rows_in, 1), f"{table} were left out: {lost}"
        for join in (join for join in funnel.poor_joins or () if join.day):
            yield 1 - join.matched / join.rows, f"lines of a day were left out. {join}".rstrip(".")


def _require_logs(required: bool, funnel: Funnel | None) -> _Check:
    if not required:
        return None, []
    if not funnel or not funnel.period or funnel.missing_on_date is None:
        raise InputError("require_logs needs visits that were sessionized up to a date.")
    missing, thin = funnel.missing_on_date, funnel.thin_days or {}
    failures = [f"require_logs: there are no {table} on {funnel.period.date}." for table in missing]
    failures += [
        f"require_logs: too few {table} on {listing(days)}." for table, days in thin.items()
    ]
    return GateResult(required, [*missing, *thin]), failures


def _max_drift(limit: float, changes: list[tuple[float, str]]) -> _Check:
    change, description = max(changes, default=(0.0, ""))
    failure = f"max_drift={limit:g}: {description}."
    return GateResult(limit, min(change, _MAX_CHANGE)), [failure] if change > limit else []


def _effect_changes(
    last_model: Model, summary: Summary, data: Data, options: FitOptions
) -> list[tuple[float, str]]:
    """Return the relative change of each effect of the last model on the new data, in words too.

    A change counts only if the drift test says that chance does not explain it. Ranges have no such
    test, so any change of their low end counts.
    """
    data_options = {"treatment": summary.treatment, "outcome": summary.outcome}
    data_options |= {
        key: value for key, value in options.stated().items() if key in FitOptions.OF_THE_DATA
    }
    try:
        segments = evaluate(last_model.tree, last_model.model_id, data, data_options).segments
    except InputError as error:
        log.warning("%s", error)
        message = shareable_message(
            str(error), {feature.name for feature in last_model.tree.features}
        )
        return [(float("inf"), f"the last model does not fit this data ({message})")]
    changes = []
    for segment in segments:
        for effect in segment.effects:
            name, is_counted = "effect", bool(effect.drift)
            before, after = effect.fitted.interval.estimate, effect.now.interval.estimate
            if effect.fitted.range and effect.now.range:
                name, is_counted = "range's low end", True
                before, after = effect.fitted.range.range_low, effect.now.range.range_low
            where = f"for {segment.rule}, arm {effect.now.arm}"
            if (before is None) != (after is None):
                changes.append((float("inf"), f"{where}, only one of the two runs has a figure"))
            elif before is not None and after is not None and is_counted:
                change = abs(after - before) / max(abs(before), _MIN_EFFECT)
                changes.append(
                    (change, f"{where}, the {name} went from {before:.3g} to {after:.3g}")
                )
    return changes
