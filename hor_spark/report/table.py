"""The segments as a flat table: one row per segment and treated arm."""

import csv
import io
import re

from hor_spark.report.summary import Record
from hor_spark.spellings import FORMULA_START


def segment_rows(summary: Record) -> list[Record]:
    rows = []
    everybody = {"rule": "everybody", "rows": summary["rows"], "effects": summary["overall"]}
    for segment in summary["segments"] or [everybody]:  # a forest has no segments
        shared = {key: value for key, value in segment.items() if key != "effects"}
        for effect in segment["effects"]:
            row = {"model_id": summary["model_id"], **shared, **effect}
            worst = row.pop("worst_case", {})
            rows.append(row | {f"worst_case_{key}": value for key, value in worst.items()})
    return rows


def segments_csv(summary: Record) -> str:
    rows = segment_rows(summary)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return buffer.getvalue()


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and re.match(FORMULA_START, value) else value
