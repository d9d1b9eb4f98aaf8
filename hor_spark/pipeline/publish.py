"""What a finished fit leaves in its output folder, and its manifest."""

import platform
import sys
from datetime import UTC, datetime
from typing import Any

import hor_spark
from hor_spark import estimators
from hor_spark.errors import InputError
from hor_spark.model.records import as_plain
from hor_spark.options import FitOptions, GateOptions
from hor_spark.pipeline.gates import check_gates
from hor_spark.progress import Stopwatch, log, stopwatch
from hor_spark.report.csv import segments_csv
from hor_spark.results import Model
from hor_spark.storage import runs
from hor_spark.storage.claims import Claim, check_output, claimed
from hor_spark.storage.places import PathLike, Place, place_of, without_secrets
from hor_spark.tables import opening as tables
from hor_spark.tables.files import describe_input, find_files

_LIBRARIES = ("pyspark", "numpy", "scipy", "pandas", "pyarrow", "numba", "sklearn")


def fit_and_publish(
    source: Any,
    options: FitOptions,
    gates: GateOptions,
    output: PathLike | None,
    keep: int | None,
    rows: Any = None,
) -> Model:
    """What `hor-spark fit` does. `rows` are fitted if they were made from the source."""
    rows = source if rows is None else rows
    if output is None and (keep or gates.max_drift is not None):
        raise InputError("keep and max_drift are about the runs of an output: give --output.")
    with stopwatch() as watch:
        folder = None if output is None else check_output(output, "run")
        model = estimators.fit(rows, options)
        if folder is None:
            check_gates(gates, model, rows, options, None)
            return model
        files = (
            find_files(source)
            if tables.is_path(source) and not tables.needs_spark(source)
            else None
        )
        with claimed(folder, "run") as claim, runs.new_run(claim) as run:
            facts = {
                "input": name_of(source) if rows is source else None,
                "inputs": {"table": as_plain(describe_input(str(name_of(source)), files))},
                "gates": check_gates(gates, model, rows, options, folder),
            }
            publish(model, claim, run, watch, facts, keep)
    return model


def publish(
    model: Model,
    claim: Claim,
    run: Place,
    watch: Stopwatch,
    facts: dict[str, Any],
    keep: int | None,
) -> None:
    summary = model.summary()
    files = {
        runs.MODEL: model.to_json(),
        "segments.csv": segments_csv(summary),
        "report.html": model.to_html(),
    }
    libraries = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    manifest = {
        "model_id": model.model_id,
        "rows": summary["rows"],
        "bought": summary["bought"],
        "left_out": summary["left_out"],
        "segments": len(summary["segments"]),
        "seed": model.tree.options["seed"],
        "options": model.tree.options,
        "started": watch.started.isoformat(timespec="seconds"),
        "seconds": round((datetime.now(UTC) - watch.started).total_seconds(), 1),
        "timings": {name: round(seconds, 2) for name, seconds in watch.seconds.items()},
        "versions": {
            "hor-spark": hor_spark.__version__,
            "python": platform.python_version(),
            **libraries,
        },
    }
    if "audit" in summary:
        manifest["audit"] = summary["audit"]
    runs.publish(claim, run, files, manifest | facts, keep)
    log.info("Wrote %s", (run if facts.get("backfill") else claim.folder) / "report.html")


def name_of(source: Any) -> str | None:
    """The input's name, without the password or token that a URI may hold."""
    if not tables.is_path(source):
        return None if source is None else type(source).__name__
    if tables.needs_spark(source):
        return without_secrets(str(source))
    return place_of(source).uri.removeprefix("file:")
