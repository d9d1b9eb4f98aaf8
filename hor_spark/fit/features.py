"""Choosing each feature's bins from its sketch, or finding why the column cannot be a feature."""

import re
from collections.abc import Mapping
from enum import StrEnum, auto

import numpy as np
import pyarrow.compute as pc

from hor_spark.engine.sketches import CategorySketch, NumberSketch, Sketch
from hor_spark.errors import InputError
from hor_spark.model.bins import (
    MOST_BINS,
    POOL_BIN,
    RARE_BELOW,
    Feature,
    equal_mass_ends,
    readable_cut,
)
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.people import holds_personal_values, is_named_for_people, looks_hashed
from hor_spark.model.privacy import shareable_word
from hor_spark.model.scope import MOST_POOLED, ValuesMet, digests
from hor_spark.model.values import WIDEST, Kind
from hor_spark.options import FitOptions
from hor_spark.report.note_wording import USELESS_BECAUSE

_MOST_RARE_ROWS = (
    0.02  # the largest share of rows that a confounder may have in its pooled rare bin
)
_FEWEST_IDS = 100  # a shorter run of consecutive numbers may well be a measurement
_MANY_NUMBERS = 8  # a text column with this many distinct numbers was probably meant to be numeric
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")  # as in "id", "store_id" or "storeId"


class Useless(StrEnum):
    """Why a column is no use as a feature. `report/wording.py` has the words."""

    ALWAYS_MISSING = auto()
    CONSTANT = auto()
    HUGE_NUMBERS = auto()
    ROW_NUMBERS = auto()
    NAMED_AS_ID = auto()
    TOO_MANY_VALUES = auto()
    ALL_RARE = auto()
    OF_PEOPLE = auto()
    SPREAD_THIN = auto()


def bin_features(
    kinds: dict[str, Kind],
    sketches: Mapping[str, Sketch],
    options: FitOptions,
    diagnostics: Diagnostics,
) -> tuple[Feature, ...]:
    """Return a binned feature for each usable column, and add a diagnostic for each other one."""
    features = []
    for name, kind in kinds.items():
        if (stray := stray_text(sketches[name])) is not None:
            diagnostics.add("text_among_numbers", feature=name, text=shareable_word(stray))
        binned = choose_bins(name, kind, sketches[name], options.max_bins)
        if isinstance(binned, Feature):
            binned = _identifier_reason(binned, sketches[name], options) or binned
        if isinstance(binned, Useless):
            diagnostics.add("feature_left_out", feature=name, why=binned.value)
        else:
            features.append(binned)
    if not features:
        diagnostics.add("no_features")
    return tuple(features)


def values_met(feature: Feature, sketch: Sketch) -> ValuesMet:
    """Return what scoring needs to tell the values that the fit met from new ones."""
    if isinstance(sketch, NumberSketch):
        return ValuesMet(sketch.has_missing, None)
    totals = sketch.totals()
    assert totals
    values = totals["value"]
    pooled = feature.text(values).filter(feature.bin(values) == POOL_BIN)
    if len(pooled) > MOST_POOLED:
        return ValuesMet(values.null_count > 0, None)
    return ValuesMet(values.null_count > 0, tuple(sorted(set(digests(pooled.to_pylist())))))


def _identifier_reason(feature: Feature, sketch: Sketch, options: FitOptions) -> Useless | None:
    """Return why the column must be left out as an identifier, or None if it can stay.

    The model would show an identifier's values in its categories or cuts, and so name people.
    """
    name, was_listed = feature.name, options.features != ("all",)
    if name == options.user:
        return Useless.OF_PEOPLE
    if isinstance(sketch, NumberSketch):
        _, highs, _ = sketch.present()
        is_whole = feature.kind == "number" and (np.floor(highs) == highs).all()
        could_be_ids = is_whole and len(highs) >= _FEWEST_IDS
        is_id = could_be_ids and is_named_for_people(name, len(highs), is_text=False)
        return Useless.OF_PEOPLE if is_id else None
    totals = sketch.totals()
    assert totals
    values = totals["value"].drop_null()
    if is_named_for_people(name, len(values), is_text=True) or holds_personal_values(values):
        return Useless.OF_PEOPLE
    if was_listed or len(values) <= options.max_bins:
        return None
    pooled = np.average(
        feature.bin(totals["value"]) == POOL_BIN, weights=totals["count"].to_numpy()
    )
    return Useless.SPREAD_THIN if pooled > 0.5 or looks_hashed(values) else None


def choose_bins(name: str, kind: Kind, sketch: Sketch, max_bins: int) -> Feature | Useless:
    """Choose a column's bins from its sketch. Return the feature, or why the column is useless."""
    if isinstance(sketch, CategorySketch):
        return _categorical(name, sketch, max_bins)
    return _ordered(name, kind, sketch, max_bins)


def confounder_bins(name: str, kind: Kind, sketch: Sketch) -> Feature:
    """Bin a confounder as finely as a byte allows, since values in one bin stay confounded.

    Raises `InputError` if the column is useless, or if too many rows have rare categories.
    """
    feature = choose_bins(name, kind, sketch, MOST_BINS)
    if isinstance(feature, Useless):
        raise InputError(
            f"The confounder {name!r} cannot be adjusted for: {USELESS_BECAUSE[feature]}."
        )
    if isinstance(sketch, CategorySketch) and (totals := sketch.totals()):
        counts = totals["count"].to_numpy()
        pooled = np.average(feature.bin(totals["value"]) == POOL_BIN, weights=counts)
        if pooled > _MOST_RARE_ROWS:
            raise InputError(
                f"The confounder {name!r} has too many values: {pooled:.0%} of rows are in ones "
                "too rare to adjust for. Name it under strata, or group its values."
            )
    return feature


def stray_text(sketch: Sketch) -> str | None:
    """Return a text value, such as "n/a", that keeps an otherwise numeric column from parsing.

    Returns None unless the column has many distinct numbers, and one to three other values.
    """
    totals = sketch.totals() if isinstance(sketch, CategorySketch) else None
    if totals is None:
        return None
    numeric = pc.match_substring_regex(totals["value"], _NUMBER)
    numbers, others = totals.filter(numeric), totals.filter(pc.invert(numeric))
    if len(numbers) >= _MANY_NUMBERS and 0 < len(others) <= 3:
        return str(min(others["value"].to_pylist()))
    return None


def _ordered(name: str, kind: Kind, sketch: NumberSketch, max_bins: int) -> Feature | Useless:
    """Cut a numeric or time column into bins of about equal size, or return why it is useless."""
    lows, highs, counts = sketch.present()
    if len(counts) == 0:
        return Useless.ALWAYS_MISSING
    if sketch.whole and max(highs[-1], -lows[0]) == WIDEST:
        return Useless.HUGE_NUMBERS
    if len(counts) == 1 and not sketch.has_missing:
        return Useless.CONSTANT
    if kind == "number" and len(counts) >= _FEWEST_IDS and (np.floor(highs) == highs).all():
        span = highs[-1].item() - lows[0].item() + 1
        if span == counts.sum() and (counts == highs - lows + 1).all():
            return Useless.ROW_NUMBERS
        if _ID_NAME.search(name):
            return Useless.NAMED_AS_ID
    ends = equal_mass_ends(counts, max_bins)
    cuts = (readable_cut(highs[end].item(), lows[end + 1].item()) for end in ends)
    return Feature(name, kind, cuts=tuple(cuts))


def _categorical(name: str, sketch: CategorySketch, max_bins: int) -> Feature | Useless:
    """Give the most common categories a bin each, or return why the column is useless."""
    totals = sketch.totals()
    if totals is None:
        return Useless.TOO_MANY_VALUES
    named = totals.filter(pc.is_valid(totals["value"]))
    if len(named) == 0:
        return Useless.ALWAYS_MISSING
    if len(totals) == 1:
        return Useless.CONSTANT
    common = named.filter(pc.greater_equal(named["count"], RARE_BELOW))
    if len(common) == 0:
        return Useless.ALL_RARE
    room = max_bins if len(named) <= max_bins else max_bins - 1
    kept = common.sort_by([("count", "descending"), ("value", "ascending")]).slice(0, room)
    return Feature(name, "category", categories=tuple(sorted(kept["value"].to_pylist())))
