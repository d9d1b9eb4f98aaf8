"""The check that the treatment does not follow the calendar, as when a test is ramped up."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.checks.balance import LEVEL
from hor_spark.checks.facts import Finding, ModelFacts, SampleFacts, adding, noted, withheld
from hor_spark.checks.sample import Sample
from hor_spark.checks.withholding import at_risk
from hor_spark.engine.profile import DAY, MAX_STRATA
from hor_spark.io.tables.spelled import PARSERS
from hor_spark.model.values import categories, kind_of, numbers
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pvalues import log_chi2_tail

DaysReader = Callable[[pa.ChunkedArray], Array]  # gives days since 1970, and NaN for no date

_LENGTHS = (1 / 24, 1, 2, 3, 7, 14, 28, 91, 365, 3_650)  # of a period, in days
_MOST_PERIODS = 128  # each multiplies the size of a count table
_MOST_IN_A_FOREST = 16  # whose leaves each store all periods
_MOST_MISSING = 0.05  # a date that more rows lack is rather that of a purchase, or of a mail
_FEWEST_SWITCHES = 7  # between arms, for dates to count as randomized
_DECIDED = 0.95  # if dates explain this share of the treatment, none has two arms to compare


def treatment_follows_date(facts: SampleFacts) -> Finding | None:
    """Compare rows within dates, if those differ in how their rows were treated.

    If each date has one arm, the dates are the clusters. That needs the arms to alternate.
    """
    options, sample = facts.options, facts.sample
    option = "within" if options.estimand.fits_rates else "strata"
    if facts.encoding.design.hides_treatments or option in options.turned_off:
        return None
    for name in sample.unnamed:
        if not (read := days_reader(sample[name])):
            continue
        days = read(sample[name])
        if np.isnan(days).mean() > _MOST_MISSING:
            continue
        most = _MOST_IN_A_FOREST if options.trees else _MOST_PERIODS
        length = _period_length(days, min(most, MAX_STRATA // max(len(facts.profile.strata), 1)))
        _, period = np.unique(np.floor(days / length), return_inverse=True)
        if not _predicts_treatment(period, sample, options.cluster):
            continue
        periods, values = partial(_periods, name, read, length), {"days": length}
        residuals = sample.residuals
        within = sample.centred(residuals, period)
        if (within**2).sum() > (1 - _DECIDED) * (residuals**2).sum():
            if len(options.within) > 1:  # it has no room for the date, so `date_bias` judges
                return noted("date_imbalance", column=name, bias=_bias(sample, period))
            return adding(
                "treatment_follows_date", facts.attempt, option, [name], periods, **values
            )
        is_high = np.bincount(period, residuals[0] * sample.counts) > 0
        if np.count_nonzero(np.diff(is_high)) < _FEWEST_SWITCHES:
            return withheld("before_and_after", column=name, option=option)
        if len(options.cluster) < 2 and "cluster" not in options.turned_off:
            return adding("repeated_units", facts.attempt, "cluster", [name], periods)
    return None


def date_bias(facts: ModelFacts) -> Finding | None:
    """Withhold the actions that dates could change, where `within` has no room for them."""
    for diagnostic in facts.diagnostics.noted:
        if diagnostic.code == "date_imbalance" and (
            where := at_risk(facts.model, -diagnostic.values["bias"])
        ):
            return withheld("date_bias", column=diagnostic.values["column"], **where)
    return None


def _bias(sample: Sample, period: Array) -> float:
    """Return about how much the periods add to the log ratio, or to a dose's slope."""
    residuals, sizes, rates = sample.residuals, sample.counts * sample.weights, sample.rates
    between = residuals - sample.centred(residuals, period)
    covariances = between @ (sizes * sample.in_groups(rates))
    biases = divide(covariances, residuals**2 @ (sizes * (rates - sample.in_groups(rates))), 0.0)
    return float(f"{max(biases, key=abs):.2g}")


def days_reader(column: pa.ChunkedArray) -> DaysReader | None:
    """Return the function that reads a column of dates or times, or None for any other column."""
    kind = kind_of(column.type)
    if kind != "category":
        return _typed_days if kind in ("date", "timestamp", "local-timestamp") else None
    some = pc.unique(categories(column[:2_000]).drop_null())[:200]
    unread = {order: PARSERS[order](some).null_count for order in ("dmy", "mdy")}
    order = min(unread, key=unread.__getitem__)
    return partial(_written_days, order) if unread[order] < len(some) / 2 else None


def _typed_days(column: pa.ChunkedArray) -> Array:
    values, missing = numbers(column)
    return np.where(missing, np.nan, values if kind_of(column.type) == "date" else values / DAY)


def _written_days(order: str, column: pa.ChunkedArray) -> Array:
    """Return the days of text, to the hour. `order` is that of the day and the month."""
    encoded = pc.dictionary_encode(categories(column), null_encoding="encode")
    iso = pc.binary_join_element_wise(PARSERS[order](encoded.dictionary), " 00", "")
    to_the_hour = pc.replace_substring(pc.utf8_slice_codeunits(iso, 0, 13), "T", " ")
    times = pc.strptime(to_the_hour, "%Y-%m-%d %H", "s", error_is_null=True)
    return _typed_days(times)[encoded.indices.to_numpy()]


def _period_length(days: Array, most: int) -> float:
    """Return the shortest length in days that leaves at most `most` periods."""
    hours = np.unique(np.floor(days[~np.isnan(days)] * 24) + 0.5) / 24
    has_hours = len(np.unique(np.floor(hours))) < len(hours)
    fitting = (n for n in _LENGTHS[not has_hours :] if len(np.unique(hours // n)) <= most)
    return next(fitting, _LENGTHS[-1])


def _periods(name: str, read: DaysReader, length: float, chunk: pa.Table) -> pa.Array:
    """Return each row's period. Rows without a date have one of their own."""
    return pa.array(np.nan_to_num(np.floor(read(chunk[name]) / length + 1e-9), nan=-1e15))


def _predicts_treatment(period: Array, sample: Sample, cluster: tuple[str, ...]) -> bool:
    """Return whether the periods differ in their treatments, singly or as four long stretches."""
    count = period.max() + 1
    tests = [
        _log_p(groups, residuals, sample, cluster)
        for groups in (period, period * min(count, 4) // count)
        for residuals in sample.residuals
    ]
    return count > 1 and min(tests) < np.log(LEVEL / len(tests))


def _log_p(groups: Array, residuals: Array, sample: Sample, cluster: tuple[str, ...]) -> float:
    """Return the log p of the test that the residuals have a mean of 0 in every group."""
    terms, sizes = sample.weights * residuals, sample.counts
    squared_weights = sizes * sample.weights**2
    by_chance = np.bincount(groups, squared_weights) * np.average(
        residuals**2, None, squared_weights
    )
    variance = np.maximum(np.bincount(groups, sizes * terms**2), by_chance)
    for name in cluster:
        codes = sample.codes(name)
        codes = np.where(codes < 0, len(codes) + np.arange(len(codes)), codes)
        cells, cell = np.unique(codes * len(variance) + groups, return_inverse=True)
        squares = np.bincount(cell, sizes * terms) ** 2
        variance = np.maximum(variance, np.bincount(cells % len(variance), squares, len(variance)))
    q = divide(np.bincount(groups, sizes * terms) ** 2, variance, 0.0).sum()
    return float(log_chi2_tail(q, max(len(variance) - 1, 1)))
