"""The checks that stand between a finished fit and its publication."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hor_spark.errors import GateError, InputError, listing
from hor_spark.model.funnel import FUNNEL_KEY
from hor_spark.model.records import optional
from hor_spark.options import FitOptions, GateOptions
from hor_spark.progress import step
from hor_spark.results import Model, load
from hor_spark.storage import runs
from hor_spark.storage.places import Place

# Rows that a fault in the logs removes, unlike those that a rule removes by design.
_DROPPED = {"views": ("no_user", "no_time", "no_product"), "lines": ("incomplete", "no_view")}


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


def check_gates(
    gates: GateOptions, model: Model, data: Any, options: FitOptions, output: Place | None
) -> PassedGates:
    """Return what the gates saw, or raise a `GateError`. `output` holds any last model."""
    summary, seen, failures = model.summary(), dict[str, Any](), []
    if gates.min_rows:
        seen["min_rows"] = rows = summary["rows"]
        if rows < gates.min_rows:
            failures.append(f"min_rows={gates.min_rows:,}: the fit has {rows:,} rows.")
    if gates.max_dropped is not None:
        seen["max_dropped"], what = max(_dropped(summary))
        if seen["max_dropped"] > gates.max_dropped:
            failures.append(
                f"max_dropped={gates.max_dropped:g}: {seen['max_dropped']:.1%} of the {what}."
            )
    if gates.require_logs:
        if "missing_on_date" not in summary.get(FUNNEL_KEY, {}):
            raise InputError("require_logs needs visits that were sessionized up to a date.")
        missing, thin = (summary[FUNNEL_KEY][key] for key in ("missing_on_date", "thin_days"))
        seen["require_logs"] = [*missing, *thin]
        date = summary[FUNNEL_KEY]["period"]["date"]
        failures += [f"require_logs: there are no {table} on {date}." for table in missing]
        failures += [f"require_logs: too few {t} on {listing(days)}." for t, days in thin.items()]
    last = runs.current_run(output) if output and gates.max_drift is not None else None
    if last and gates.max_drift is not None and not failures:
        with step("Comparing with the last model"):
            moves = _moves(load(last.path), model, data, options)
        change, what = max(moves, default=(0.0, ""))
        seen["max_drift"] = min(change, 1e300)
        if change > gates.max_drift:
            failures.append(f"max_drift={gates.max_drift:g}: {what}.")
    if failures:
        kept = " The last run stays in place." if output and runs.current_run(output) else ""
        raise GateError(
            "\n".join([f"A gate stopped the run; nothing was published.{kept}", *failures])
        )
    limits = gates.model_dump()
    return PassedGates(**{gate: Reading(limits[gate], value) for gate, value in seen.items()})


def _dropped(summary: dict[str, Any]) -> Iterator[tuple[float, str]]:
    left_out = sum(summary["left_out"].values())
    yield left_out / (left_out + summary["rows"]), f"rows were left out: {summary['left_out']}"
    for table, reasons in _DROPPED.items() if FUNNEL_KEY in summary else ():
        counts = summary[FUNNEL_KEY][table]
        lost = {reason: counts["removed"][reason] for reason in reasons}
        yield sum(lost.values()) / max(counts["in"], 1), f"{table} were left out: {lost}"


def _moves(last: Model, new: Model, data: Any, options: FitOptions) -> list[tuple[float, str]]:
    """Return how far each effect of the last model has moved, where chance does not explain it.

    Ranges have no test, so there the move of the low end counts as it is.
    """
    stated = {name: new.tree.options.get(name) for name in ("treatment", "outcome")}
    stated |= {k: v for k, v in options.stated().items() if k in FitOptions.OF_THE_DATA}
    try:
        segments = last.evaluate(data, **stated)["segments"]
    except InputError as error:
        return [(float("inf"), f"the last model does not fit this data ({error})")]
    moves = []
    for segment in segments:
        for effect in segment["effects"]:
            key = (
                "range_low"
                if "range_low" in effect and "range_low" in effect["fitted"]
                else "estimate"
            )
            then, now = effect["fitted"].get(key), effect.get(key)
            where = f"for {segment['rule']}, arm {effect['arm']}"
            if (then is None) != (now is None):
                moves.append((float("inf"), f"{where}, only one of the two runs has a figure"))
            elif then is not None and (effect["drift"] or key == "range_low"):
                name = "range's low end" if key == "range_low" else "effect"
                change = abs(now - then) / max(abs(then), 1e-300)
                moves.append((change, f"{where}, the {name} went from {then:.3g} to {now:.3g}"))
    return moves
