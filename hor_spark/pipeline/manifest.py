"""A run's `manifest.json`: what was fitted, from what, how long it took, and with which code."""

import platform
import sys
from dataclasses import dataclass
from datetime import UTC, datetime

from hor_spark.host.version import __version__
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.storage.runs import FORMAT_VERSION
from hor_spark.model.funnel import FUNNEL_KEY, Funnel
from hor_spark.model.records import inlined, optional
from hor_spark.pipeline.gates import PassedGates
from hor_spark.pipeline.provenance import Provenance
from hor_spark.progress import Stopwatch
from hor_spark.report.summarizing import summarize
from hor_spark.results import Model

# Their versions can change a result, so the manifest records those that the run loaded.
_LIBRARIES = ("pyspark", "duckdb", "numpy", "scipy", "pandas", "pyarrow", "numba", "sklearn")
_UNNAMED = "Between the steps"  # in the timings, so that they add up to the run's time


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The manifest that this release writes. `model/migrations.py` upgrades earlier ones."""

    format_version: int = FORMAT_VERSION
    run: str  # the run's folder, relative to the output
    files: list[str]
    model_id: str
    rows: int
    bought: int
    left_out: dict[str, int]  # by reason
    segments: int
    seed: int
    options: dict[str, object]  # of the fit
    started: str
    seconds: float
    timings: dict[str, float]  # seconds, by step
    versions: dict[str, str]
    funnel: Funnel | None = optional(FUNNEL_KEY)
    provenance: Provenance = inlined()
    gates: PassedGates


def manifest_of(
    model: Model,
    run: StoragePath,
    files: list[str],
    provenance: Provenance,
    gates: PassedGates,
    watch: Stopwatch,
) -> Manifest:
    """Return the manifest of a run that ends now, with these `files` in its folder `run`."""
    summary = summarize(model.tree, model.model_id)
    seconds = (datetime.now(UTC) - watch.started).total_seconds()
    timings = watch.seconds | {_UNNAMED: max(seconds - watch.timed, 0.0)}
    return Manifest(
        run=f"runs/{run.name}",
        files=files,
        model_id=model.model_id,
        rows=summary.rows,
        bought=summary.bought,
        left_out=summary.left_out,
        segments=len(summary.segments),
        seed=model.tree.options["seed"],
        options=model.tree.options,
        started=watch.started.isoformat(timespec="seconds"),
        seconds=round(seconds, 1),
        timings={name: round(own, 2) for name, own in timings.items()},
        versions=_versions(),
        funnel=summary.reports.funnel,
        provenance=provenance,
        gates=gates,
    )


def _versions() -> dict[str, str]:
    """Return our version, Python's, and those of the libraries that the run has loaded."""
    libraries = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"hor-spark": __version__, "python": platform.python_version(), **libraries}
