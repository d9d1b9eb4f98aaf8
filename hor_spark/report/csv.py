"""The segments as a flat table: one row per segment and treated arm."""

import csv
import io
import re

from hor_spark.model.spellings import FORMULA_START
from hor_spark.report.summary import Record


def segment_rows(summary: Record) -> list[Record]:
    """The decision is the segment's, and stands on each of its rows."""
    everybody = {"rule": "everybody", "rows": summary["rows"], "effects": summary["overall"]}
    rows = []
    for segment in summary["segments"] or [everybody | {"decision": summary["decision"]}]:
        shared = {
            key: value for key, value in segment.items() if key not in ("effects", "decision")
        }
        decision = {key: value for key, value in segment["decision"].items() if key != "prices"}
        decision = {
            "decision": decision.pop("action"),
            "decision_arm": decision.pop("arm"),
        } | decision
        for effect in segment["effects"]:
            rows.append(_flat({"model_id": summary["model_id"], **shared, **effect, **decision}))
    return rows


def _flat(record: Record) -> Record:
    flat: Record = {}
    for key, value in record.items():
        nested = isinstance(value, dict)
        flat |= {f"{key}_{inner}": v for inner, v in value.items()} if nested else {key: value}
    return flat


def segments_csv(summary: Record) -> str:
    rows = segment_rows(summary)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return buffer.getvalue()


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and re.match(FORMULA_START, value) else value
