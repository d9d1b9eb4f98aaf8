"""From a column's sketch to its bins, or to the reason why it is no use as a feature."""

import re

import numpy as np
import pyarrow.compute as pc

from hor_spark.engine.sketches import MAX_CATEGORIES, CategorySketch, NumberSketch, Sketch
from hor_spark.errors import InputError
from hor_spark.model.bins import MOST_BINS, POOL_BIN, Feature, equal_mass_ends, readable_cut
from hor_spark.model.values import WIDEST, Kind

RARE_BELOW = 10  # a category with fewer rows joins the pool
_MOST_POOLED = 0.02  # of a confounder's rows
_FEWEST_IDS = 100  # a shorter run of consecutive numbers may well be a measurement
_MANY_NUMBERS, _NUMBER = 8, r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")


def fix_bins(name: str, kind: Kind, sketch: Sketch, max_bins: int) -> Feature | str:
    """The feature, or why it is left out."""
    if isinstance(sketch, CategorySketch):
        return _categorical(name, sketch, max_bins)
    return _ordered(name, kind, sketch, max_bins)


def confounder_bins(name: str, kind: Kind, sketch: Sketch) -> Feature:
    """As fine as a byte allows, since whatever shares a bin stays confounded."""
    found = fix_bins(name, kind, sketch, MOST_BINS)
    if isinstance(found, str):
        raise InputError(f"The confounder {name!r} cannot be adjusted for: {found}.")
    if isinstance(sketch, CategorySketch) and (totals := sketch.totals()):
        counts = totals["count"].to_numpy()
        pooled = np.average(found.bin(totals["value"]) == POOL_BIN, weights=counts)
        if pooled > _MOST_POOLED:
            raise InputError(
                f"The confounder {name!r} has too many values: {pooled:.0%} of rows are in ones "
                "too rare to adjust for. Name it under strata, or group its values."
            )
    return found


def stray_text(sketch: Sketch) -> str | None:
    """A value that alone keeps a column of many different numbers from being numeric."""
    totals = sketch.totals() if isinstance(sketch, CategorySketch) else None
    if totals is None:
        return None
    numeric = pc.match_substring_regex(totals["value"], _NUMBER)
    numbers, others = totals.filter(numeric), totals.filter(pc.invert(numeric))
    if len(numbers) >= _MANY_NUMBERS and 0 < len(others) <= 3:
        return str(min(others["value"].to_pylist()))
    return None


def _ordered(name: str, kind: Kind, sketch: NumberSketch, max_bins: int) -> Feature | str:
    lows, highs, counts = sketch.present()
    if len(counts) == 0:
        return "it is always missing"
    if sketch.whole and max(highs[-1], -lows[0]) == WIDEST:
        return "it looks like an id (it has whole numbers beyond 2^63)"
    if len(counts) == 1 and not sketch.has_missing:
        return "it is constant"
    if kind == "number" and len(counts) >= _FEWEST_IDS and (np.floor(highs) == highs).all():
        span = highs[-1].item() - lows[0].item() + 1
        if span == counts.sum() and (counts == highs - lows + 1).all():
            return "it looks like an id (it numbers the rows)"
        if _ID_NAME.search(name):
            return "it looks like an id (by its name; store it as text to use it as a category)"
    ends = equal_mass_ends(counts, max_bins)
    cuts = (readable_cut(highs[end].item(), lows[end + 1].item()) for end in ends)
    return Feature(name, kind, cuts=tuple(cuts))


def _categorical(name: str, sketch: CategorySketch, max_bins: int) -> Feature | str:
    totals = sketch.totals()
    if totals is None:
        return f"it looks like an id (more than {MAX_CATEGORIES:,} different values)"
    named = totals.filter(pc.is_valid(totals["value"]))
    if len(named) == 0:
        return "it is always missing"
    if len(totals) == 1:
        return "it is constant"
    common = named.filter(pc.greater_equal(named["count"], RARE_BELOW))
    if len(common) == 0:
        return f"it looks like an id (no value has {RARE_BELOW} rows)"
    room = max_bins if len(named) <= max_bins else max_bins - 1
    kept = common.sort_by([("count", "descending"), ("value", "ascending")]).slice(0, room)
    return Feature(name, "category", categories=tuple(sorted(kept["value"].to_pylist())))
