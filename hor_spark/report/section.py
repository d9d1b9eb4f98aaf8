"""A titled table of text, and the parts that several of them share."""

from dataclasses import dataclass

from hor_spark.report.formatting import number, p_text
from hor_spark.report.summary import Record


@dataclass(frozen=True)
class Section:
    title: str
    headers: list[str]  # a header that starts with ">" has its column aligned right
    rows: list[list[str]]
    caption: str = ""
    kind: str = ""  # tells the page which picture goes with it


SPLIT_HEADERS = ["split", "within", ">Q", ">adjusted p"]


def split_row(split: Record) -> list[str]:
    return [split["left"], split["within"], number(split["q"]), p_text(split["p_adjusted"])]


def interval_caption(summary: Record) -> str:
    if held := summary.get("holdout"):
        return (
            f"Rates and intervals are from a holdout: {held['held_rows']:,} rows that had no say "
            "in the splits."
        )
    if not summary["splits"]:
        return "Intervals are in-sample."
    return "Intervals are in-sample: the same rows chose the splits, so differences look larger."
