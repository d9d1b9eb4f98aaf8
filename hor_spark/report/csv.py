"""The segments as a flat table: one row per segment and treated arm."""

import csv
import io
import re
from dataclasses import replace
from typing import Any

from hor_spark.model.records import as_plain
from hor_spark.model.spellings import FORMULA_START
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import TREAT
from hor_spark.policy.decisions import decisions_by_arm
from hor_spark.report.summarizing import summarize


def segment_rows(model: FittedModel, model_id: str) -> list[dict[str, Any]]:
    """Return one flat dict for each segment and treated arm.

    Each has the decision for its own arm. `offer` is true for the arm that the segment should get.
    """
    summary = summarize(model, model_id)
    segments = [as_plain(segment) for segment in summary.segments]
    segments = segments or [{"rule": "everybody", "rows": summary.rows}]
    rows = []
    for segment, group, index in zip(segments, summary.groups, model.segment_ids(), strict=True):
        shared = {
            key: value for key, value in segment.items() if key not in ("effects", "decision")
        }
        by_arm = decisions_by_arm(model, model.nodes[index])
        for effect, decision in zip(group.effects, by_arm, strict=True):
            row = as_plain(replace(effect, response=None, plain=None))
            decision_fields = as_plain(decision)
            if effect.response:
                row["bands_disagree"] = effect.response.disagrees
            del decision_fields["prices"], decision_fields["arm"]
            row |= {
                "decision": decision_fields.pop("action"),
                "decision_arm": group.decision.arm,
            } | decision_fields
            row["offer"] = decision.action == TREAT and decision.arm == group.decision.arm
            rows.append(_flat({"model_id": model_id} | shared | row))
    return rows


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """Flatten one level of nested dicts: {"gain": {"ci_low": 1}} becomes {"gain_ci_low": 1}."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        nested = isinstance(value, dict)
        flat |= {f"{key}_{inner}": v for inner, v in value.items()} if nested else {key: value}
    return flat


def segments_csv(model: FittedModel, model_id: str) -> str:
    """Return the text of segments.csv, in which no cell can run as a formula."""
    rows = segment_rows(model, model_id)
    buffer = io.StringIO()
    writer = csv.DictWriter(
        buffer, list({key: None for row in rows for key in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _escape_formula(value) for key, value in row.items()} for row in rows)
    return buffer.getvalue()


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(FORMULA_START, value) else value
