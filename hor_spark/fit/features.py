"""From the columns' sketches to their bins, or to the reason why one is no use as a feature."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pyarrow.compute as pc

from hor_spark.engine.sketches import MAX_CATEGORIES, CategorySketch, NumberSketch, Sketch
from hor_spark.errors import InputError
from hor_spark.fit.people import holds_personal_values, is_named_for_people, looks_hashed
from hor_spark.model.bins import MOST_BINS, POOL_BIN, Feature, equal_mass_ends, readable_cut
from hor_spark.model.privacy import shareable_word
from hor_spark.model.values import WIDEST, Kind
from hor_spark.options import FitOptions

RARE_BELOW = 10  # a category with fewer rows joins the pool
_MOST_POOLED = 0.02  # of a confounder's rows
_FEWEST_IDS = 100  # a shorter run of consecutive numbers may well be a measurement
_MANY_NUMBERS, _NUMBER = 8, r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")


class Useless(Enum):
    """Why a column is left out. The value is the reason in words."""

    ALWAYS_MISSING = "it is always missing"
    CONSTANT = "it is constant"
    HUGE_NUMBERS = "it looks like an id (it has whole numbers beyond 2^63)"
    ROW_NUMBERS = "it looks like an id (it numbers the rows)"
    NAMED_AS_ID = "it looks like an id (by its name; store it as text to use it as a category)"
    TOO_MANY_VALUES = f"it looks like an id (more than {MAX_CATEGORIES:,} different values)"
    ALL_RARE = f"it looks like an id (no value has {RARE_BELOW} rows)"
    OF_PEOPLE = "it looks like an id of people, which a model must not hold"
    SPREAD_THIN = "it looks like an id (it has very many values; name it under features to use it)"


@dataclass(frozen=True)
class Binned:
    """The usable features, the others with their reasons, and notes on both."""

    features: tuple[Feature, ...]
    left_out: dict[str, Useless]
    notes: tuple[str, ...]


def bin_features(
    kinds: dict[str, Kind], sketches: Mapping[str, Sketch], options: FitOptions
) -> Binned:
    """Return the features that these columns make."""
    features, left_out, notes = [], {}, []
    for name, kind in kinds.items():
        if (stray := stray_text(sketches[name])) is not None:
            notes.append(
                f"{name!r} holds {shareable_word(stray)!r} among its numbers, so it is read as "
                "categories. If that means unknown, leave it empty."
            )
        found = fix_bins(name, kind, sketches[name], options.max_bins)
        if isinstance(found, Feature):
            found = _as_an_id(found, sketches[name], options) or found
        if isinstance(found, Useless):
            left_out[name] = found
            notes.append(f"Left out the feature {name!r}: {found.value}.")
        else:
            features.append(found)
    if not features:
        notes.append("No usable feature is left, so no split was tried.")
    return Binned(tuple(features), left_out, tuple(notes))


def _as_an_id(feature: Feature, sketch: Sketch, options: FitOptions) -> Useless | None:
    """Return why a usable feature must not be one: its categories or cuts would name people."""
    name, was_named = feature.name, options.features != ("all",)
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
    if was_named or len(values) <= options.max_bins:
        return None
    pooled = np.average(
        feature.bin(totals["value"]) == POOL_BIN, weights=totals["count"].to_numpy()
    )
    return Useless.SPREAD_THIN if pooled > 0.5 or looks_hashed(values) else None


def fix_bins(name: str, kind: Kind, sketch: Sketch, max_bins: int) -> Feature | Useless:
    """Return the feature, or why it is left out."""
    if isinstance(sketch, CategorySketch):
        return _categorical(name, sketch, max_bins)
    return _ordered(name, kind, sketch, max_bins)


def confounder_bins(name: str, kind: Kind, sketch: Sketch) -> Feature:
    """Return bins as fine as a byte allows, since whatever shares a bin stays confounded."""
    found = fix_bins(name, kind, sketch, MOST_BINS)
    if isinstance(found, Useless):
        raise InputError(f"The confounder {name!r} cannot be adjusted for: {found.value}.")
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
    """Return a value that alone keeps a column of many different numbers from being numeric."""
    totals = sketch.totals() if isinstance(sketch, CategorySketch) else None
    if totals is None:
        return None
    numeric = pc.match_substring_regex(totals["value"], _NUMBER)
    numbers, others = totals.filter(numeric), totals.filter(pc.invert(numeric))
    if len(numbers) >= _MANY_NUMBERS and 0 < len(others) <= 3:
        return str(min(others["value"].to_pylist()))
    return None


def _ordered(name: str, kind: Kind, sketch: NumberSketch, max_bins: int) -> Feature | Useless:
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
