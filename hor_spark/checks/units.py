"""Checks on who the rows are: ids that are none, and rows that were treated together."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import bdtr

from hor_spark.checks import names
from hor_spark.checks.days import days_reader
from hor_spark.checks.facts import Finding, SampleFacts, adding, corrected
from hor_spark.checks.sample import Sample
from hor_spark.engine.keys import column_keys
from hor_spark.engine.profile import lacks_id
from hor_spark.model.people import LEADERS, count_shared_ids, is_named_for_people
from hor_spark.model.values import is_missing, parts_of, plain
from hor_spark.stats.cells import Array

FEWEST_UNITS = 4  # in each arm. A column with fewer rather names the arms, unless they are places.
_BY_CHANCE = 3e-7  # rows treated one by one must agree as well less often than this
_MOST_CHANGES = 0.2  # of the changes of arm within units that treating rows one by one would give
_MANY_LABELS = 40  # fewer values under a name such as "cell" or "variant" only restate the arms


def shared_ids(facts: SampleFacts) -> Finding | None:
    """Count each row of an id such as "guest" as a customer of its own."""
    options, attempt = facts.options, facts.attempt
    if facts.diagnostics.reports.funnel:  # sessionizing has left those out
        return None
    people = [
        name for name in parts_of(*options.cluster) if is_named_for_people(name, LEADERS, True)
    ]
    repaired = {name for name, _ in attempt.repairs.replaced}
    for name in filter(None, dict.fromkeys([options.user, *people])):
        if name in repaired:
            continue
        sample = facts.sample
        has_id = ~is_missing(sample[name])
        keys, index = np.unique(column_keys(sample.table, [name])[has_id], return_inverse=True)
        rows = np.bincount(index, sample.counts[has_id])
        busiest = np.argsort(-rows)[:LEADERS]
        shared = keys[busiest[: count_shared_ids(rows[busiest].tolist(), rows.sum())]]
        if not facts.encoding.design.hides_treatments:  # a large account has one treatment
            treatments = sample.treatment[has_id]
            shared = shared[[np.ptp(treatments[keys[index] == key]) > 0 for key in shared]]
        if len(shared) or (lacks_id(sample[name]) & has_id).any():
            repairs = attempt.repairs.replacing(name, partial(_without, name, shared), name)
            return corrected("shared_id", attempt.changed(repairs=repairs), column=name)
    return None


def _without(name: str, shared: Array, chunk: pa.Table) -> pa.Array:
    """Return the column with nulls for the ids with these keys, and for words such as "n/a"."""
    is_no_id = np.isin(column_keys(chunk, [name]), shared) | lacks_id(chunk[name])
    return pc.take(plain(chunk[name]), pa.array(np.arange(len(is_no_id)), mask=is_no_id))


def repeated_units(facts: SampleFacts) -> Finding | None:
    """Cluster by a column whose repeated values each have one arm, or one dose."""
    if facts.encoding.design.hides_treatments or facts.options.stated_among(["cluster"]):
        return None
    sample = facts.sample
    by_column = {
        name: units
        for name in sample.unnamed
        if (units := _units_with_one_treatment(sample, name))
        and not days_reader(name, sample[name])
    }
    if not by_column:
        return None
    coarsest = min(by_column, key=by_column.__getitem__)
    return adding("repeated_units", facts.attempt, "cluster", [coarsest])


def _units_with_one_treatment(sample: Sample, name: str) -> int:
    """Return how many values a column has if treatments went to those as a whole, or else 0."""
    codes = sample.codes(name)
    unit, treatment = codes[codes >= 0], sample.treatment[codes >= 0]
    if 4 * len(unit) <= len(codes) or np.bincount(unit).max() < 2:
        return 0
    _, level, rows = np.unique(treatment, return_inverse=True, return_counts=True)
    # Each row is compared with the one before it in its unit.
    order = np.lexsort((np.random.default_rng(0).random(len(unit)), unit))
    is_repeat = np.diff(unit[order]) == 0
    changes = np.count_nonzero(np.diff(level[order])[is_repeat])
    chance_of_change = 1 - (rows / rows.sum()) @ (rows / rows.sum())
    if changes > _MOST_CHANGES * chance_of_change * is_repeat.sum():
        return 0
    if bdtr(changes, is_repeat.sum(), chance_of_change) > _BY_CHANCE:
        return 0
    _, units = np.unique(level[order][np.r_[True, ~is_repeat]], return_counts=True)
    if units.sum() < _MANY_LABELS and names.is_named(name, names.ARM_LABEL):
        return 0
    fewest = 1 if names.is_named(name, names.PLACE) else FEWEST_UNITS
    if sample.has_arms:
        are_units = len(units) > 1 and np.sort(units)[-2] >= fewest
    else:
        are_units = fewest == 1 or units.sum() >= 2 * max(len(units), fewest)
    return int(units.sum()) if are_units else 0
