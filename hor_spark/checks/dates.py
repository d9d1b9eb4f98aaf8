"""The check that the treatment does not follow the calendar, as when a test is ramped up."""

from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.checks import names
from hor_spark.checks.balance import LEVEL
from hor_spark.checks.days import DaysReader, days_reader, numbered
from hor_spark.checks.facts import Finding, ModelFacts, SampleFacts, adding, noted, withheld
from hor_spark.checks.sample import Sample
from hor_spark.checks.withholding import at_risk
from hor_spark.engine.profile import MAX_STRATA
from hor_spark.options.fit import MOST_WITHIN
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pvalues import log_chi2_tail

_LENGTHS = (1 / 24, 1, 2, 3, 7, 14, 28, 91, 365, 3_650)  # of a period, in days
_MOST_PERIODS = 128  # each multiplies the size of a count table
_MOST_IN_A_FOREST = 16  # whose leaves each store all periods
_MOST_MISSING = 0.05  # a date that more rows lack may be that of a purchase, or of a mail
_EXPECTED_PURCHASES = 3  # a period that should have so many rarely has none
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
    for name in sample.candidates:
        if names.is_named(name, names.LATEST) or not (read := days_reader(name, sample[name])):
            continue
        days = read(sample[name])
        if _is_missing_for_a_reason(np.isnan(days), sample):
            continue
        most = _MOST_IN_A_FOREST if options.trees else _MOST_PERIODS
        length = _period_length(days, min(most, MAX_STRATA // max(len(facts.profile.strata), 1)))
        _, period = np.unique(np.floor(days / length), return_inverse=True)
        cluster = tuple(other for other in options.cluster if other != name)
        if _follows_outcome(period, sample) or not _predicts_treatment(period, sample, cluster):
            continue
        periods = partial(_periods, name, read, length)
        values = {"days": None if read is numbered else length}
        residuals = sample.residuals
        within = sample.centred(residuals, period)
        if (within**2).sum() > (1 - _DECIDED) * (residuals**2).sum():
            if len(options.within) == MOST_WITHIN:  # no room for the date, so `date_bias` judges
                return noted("date_imbalance", column=name, bias=_bias(sample, period))
            return adding(
                "treatment_follows_date", facts.attempt, option, [name], periods, **values
            )
        is_high = np.bincount(period, residuals[0] * sample.counts) > 0
        if np.count_nonzero(np.diff(is_high)) < _FEWEST_SWITCHES:
            return withheld("before_and_after", column=name, option=option)
        if len(cluster) == len(options.cluster) < 2 and "cluster" not in options.turned_off:
            return adding("repeated_units", facts.attempt, "cluster", [name], periods)
    return None


def _is_missing_for_a_reason(is_missing: Array, sample: Sample) -> bool:
    """Return whether many rows lack the date, by their arm or outcome, as they would a mail's."""
    if is_missing.mean() <= _MOST_MISSING:
        return False
    groups = is_missing.astype(int)
    values = np.vstack([sample.residuals, sample.in_groups(1.0 * (sample.rates != 0))])
    unexplained = (sample.centred(values, groups) ** 2).sum(axis=1)
    return is_missing.mean() > 0.5 or bool((unexplained < 0.99 * (values**2).sum(axis=1)).any())


def _follows_outcome(period: Array, sample: Sample) -> bool:
    """Return whether many rows lie in periods without any purchase, as when one moves the date."""
    rows, bought = (np.bincount(period, sample.counts * own) for own in (1, sample.rates != 0))
    is_empty = (bought == 0) & (rows * bought.sum() >= _EXPECTED_PURCHASES * rows.sum())
    return bool(rows[is_empty].sum() > rows.sum() / 4)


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
    """Return whether the periods differ in their treatments, singly or as four long stretches.

    They must do so among rows with one outcome too. Otherwise the outcome may have set the date.
    """
    count = period.max() + 1

    def differ(by_arm: Array) -> bool:
        tests = [
            _log_p(groups, residuals, sample, cluster)
            for groups in (period, period * min(count, 4) // count)
            for residuals in by_arm
        ]
        return bool(min(tests) < np.log(LEVEL / len(tests)))

    has_outcome = (sample.rates != 0).astype(int)
    return (
        count > 1
        and differ(sample.residuals)
        and differ(sample.centred(sample.residuals, has_outcome))
    )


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
