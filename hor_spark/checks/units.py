"""Checks on who the rows are: ids that are none, and rows that were treated together."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.checks.dates import days_reader
from hor_spark.checks.facts import Finding, SampleFacts, adding, corrected
from hor_spark.checks.sample import Sample
from hor_spark.engine.keys import column_keys
from hor_spark.engine.profile import lacks_id
from hor_spark.model.people import LEADERS, count_shared_ids, is_named_for_people
from hor_spark.model.values import is_missing, plain
from hor_spark.stats.cells import Array

FEWEST_UNITS = 4  # in each arm. A column with fewer values is rather a name for the arms.
_EVIDENCE = 15.0  # −log of the chance that rows treated one by one would agree as well
_MOST_MIXED = 0.1  # of the units that would have two arms if rows were treated one by one


def shared_ids(facts: SampleFacts) -> Finding | None:
    """Count each row of an id such as "guest" as a customer of its own."""
    options, attempt = facts.options, facts.attempt
    if facts.diagnostics.reports.funnel:  # sessionizing has left those out
        return None
    people = [name for name in options.cluster if is_named_for_people(name, LEADERS, True)]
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
        if (units := _units_with_one_treatment(sample, name)) and not days_reader(sample[name])
    }
    if not by_column:
        return None
    coarsest = min(by_column, key=by_column.__getitem__)
    return adding("repeated_units", facts.attempt, "cluster", [coarsest])


def _units_with_one_treatment(sample: Sample, name: str) -> int:
    """Return how many values a column has if treatments went to those as a whole, or else 0."""
    codes = sample.codes(name)
    unit, treatment = codes[codes >= 0], sample.treatment[codes >= 0]
    if 4 * len(unit) <= len(codes):
        return 0
    sizes, given = np.bincount(unit), np.zeros(unit.max() + 1)
    given[unit] = treatment
    repeats = np.maximum(sizes - 1, 0)
    mixed = len(np.unique(unit[treatment != given[unit]]))
    if mixed >= _MOST_MIXED * np.count_nonzero(repeats):
        return 0
    _, rows = np.unique(treatment, return_counts=True)
    _, units = np.unique(given[sizes > 0], return_counts=True)
    commonest = rows.max() / rows.sum()
    if sample.has_arms:
        are_units = len(units) > 1 and np.sort(units)[-2] >= FEWEST_UNITS
    else:
        are_units = units.sum() >= 2 * max(len(units), FEWEST_UNITS)
    is_clear = -np.log(commonest) * repeats.sum() >= _EVIDENCE
    is_pure = mixed <= _MOST_MIXED * (1 - commonest**repeats).sum()
    return int(units.sum()) if are_units and is_clear and is_pure else 0
