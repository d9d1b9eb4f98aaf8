"""What a finished fit leaves in its output folder."""

import platform
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import hor_spark
from hor_spark.fitted import Model
from hor_spark.io import runs, tables
from hor_spark.io.files import is_remote
from hor_spark.progress import log
from hor_spark.report.table import segments_csv

_LIBRARIES = ("pyspark", "numpy", "scipy", "pyarrow", "numba", "sklearn")


def publish(model: Model, run: Path, source: Any, started: datetime, **extra: Any) -> None:
    summary, finished = model.summary(), datetime.now(UTC)
    files = {
        runs.MODEL: model.to_json(),
        "segments.csv": segments_csv(summary),
        "report.html": model.to_html(),
    }
    libraries = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    manifest = {
        "model_id": model.model_id,
        "input": _describe(source),
        "rows": summary["rows"],
        "segments": len(summary["segments"]),
        "options": model.tree.options,
        "started": started.isoformat(timespec="seconds"),
        "seconds": round((finished - started).total_seconds(), 1),
        "versions": {
            "hor-spark": hor_spark.__version__,
            "python": platform.python_version(),
            **libraries,
        },
    }
    if "audit" in summary:
        manifest["audit"] = summary["audit"]
    runs.publish(run, files, manifest | extra)
    log.info("Wrote %s", run.parent.parent / "report.html")


def _describe(source: Any) -> str | None:
    """The input's name, without the password or token that a URI may hold."""
    if not tables.is_path(source):
        return None if source is None else type(source).__name__
    if not is_remote(source):
        return str(source)
    parts = urlsplit(str(source))
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
