"""The segments as a flat table: one row per segment and treated arm."""

import csv
import io
import re
from dataclasses import replace
from typing import Any

from hor_spark.model.records import as_plain
from hor_spark.model.spellings import FORMULA_START
from hor_spark.report.summary import Summary


def segment_rows(summary: Summary) -> list[dict[str, Any]]:
    """Return the rows. The decision is the segment's, and stands on each of its rows."""
    leads = [as_plain(segment) for segment in summary.segments]
    leads = leads or [{"rule": "everybody", "rows": summary.rows}]
    rows = []
    for lead, group in zip(leads, summary.groups, strict=True):
        shared = {key: value for key, value in lead.items() if key not in ("effects", "decision")}
        figures = as_plain(group.decision)
        del figures["prices"]
        decision = {"decision": figures.pop("action"), "decision_arm": figures.pop("arm")} | figures
        for effect in group.effects:
            own = as_plain(replace(effect, response=None))
            if effect.response:
                own["bands_disagree"] = effect.response.disagrees
            rows.append(_flat({"model_id": summary.model_id} | shared | own | decision))
    return rows


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        nested = isinstance(value, dict)
        flat |= {f"{key}_{inner}": v for inner, v in value.items()} if nested else {key: value}
    return flat


def segments_csv(summary: Summary) -> str:
    """Return the text of segments.csv, in which no cell can run as a formula."""
    rows = segment_rows(summary)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return buffer.getvalue()


def _inert(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and re.match(FORMULA_START, value) else value
