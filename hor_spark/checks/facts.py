"""What a check sees at each stage of a fit, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from hor_spark.checks.balance import Imbalance, measure_balance
from hor_spark.checks.sample import Sample
from hor_spark.designs.attempt import Attempt
from hor_spark.designs.encoding import Encoding
from hor_spark.designs.options import checked_options
from hor_spark.engine.base import Source
from hor_spark.engine.profile import Profile
from hor_spark.engine.repairs import NewValues
from hor_spark.errors import InputError
from hor_spark.estimation.estimator import Estimator
from hor_spark.model.diagnostics import CORRECTED, NOTED, WITHHELD, Diagnostic, Diagnostics
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array


@dataclass(frozen=True, kw_only=True)
class TableFacts:
    """The table, of which no row has been read."""

    attempt: Attempt
    source: Source
    diagnostics: Diagnostics

    @property
    def options(self) -> FitOptions:
        return self.attempt.options


@dataclass(frozen=True, kw_only=True)
class ProfileFacts(TableFacts):
    """The same, after the pass that counts its treatments and outcomes."""

    profile: Profile


@dataclass(frozen=True, kw_only=True)
class SampleFacts(ProfileFacts):
    """The same, once the design and the arms are known. A sample is drawn if a check asks."""

    encoding: Encoding

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.source, self.encoding, self.profile.lines)


@dataclass(frozen=True, kw_only=True)
class RowFacts(ProfileFacts):
    """All rows in blocks, with their weights, fixed effects or instrument."""

    encoding: Encoding
    estimator: Estimator
    root_counts: Array | None = None  # the split search's first histogram, which may save a pass

    @cached_property
    def imbalance(self) -> Imbalance | None:
        return measure_balance(self.encoding.design, self.estimator, self.root_counts)


@dataclass(frozen=True, kw_only=True)
class ModelFacts(RowFacts):
    """The fitted model, before any of its actions is withheld."""

    model: FittedModel
    # If a check adjusted for features: the model without that, and for each of the model's nodes
    # the node of it to compare with.
    unadjusted: FittedModel | None = None
    counterparts: Mapping[int, int] = field(default_factory=dict)


class Finding(NamedTuple):
    """What a check found. With `retry`, the fit starts again from there."""

    diagnostic: Diagnostic
    retry: Attempt | None = None


def noted(code: str, **values: Any) -> Finding:
    return Finding(Diagnostic(code, values, NOTED))


def withheld(code: str, **values: Any) -> Finding:
    """Withhold every action, or only those of the `nodes` and `bands` that the values list."""
    return Finding(Diagnostic(code, values, WITHHELD))


def corrected(code: str, retry: Attempt | None, **values: Any) -> Finding:
    return Finding(Diagnostic(code, values, CORRECTED), retry)


def corrected_or_withheld(code: str, now: Attempt, retry: Attempt, **values: Any) -> Finding:
    """Correct the estimate by `retry`, and withhold every action if that cannot be fitted.

    The paper's preset keeps its plain estimates, so it always withholds.
    """
    refusal = withheld(code, **values | {"under": None})
    if now.options.preset:
        return refusal
    fallback = now.changed(diagnostics=(*now.diagnostics, refusal.diagnostic))
    return corrected(code, retry.changed(fallback=fallback), **values)


def adding(
    code: str,
    now: Attempt,
    option: str,
    columns: Sequence[str],
    groups: NewValues | None = None,
    **values: Any,
) -> Finding:
    """Correct the estimate by adding columns to an option such as `cluster`, or else withhold.

    `groups` replaces the one column's values, so that there are few enough of them.
    """
    values |= {"columns": list(columns), "option": option}
    try:
        listed = (*getattr(now.options, option), *columns)
        retry = now.changed(options=checked_options(now.options.stated() | {option: listed}))
    except InputError:
        return withheld(code, **values)
    if groups:
        retry = retry.changed(repairs=retry.repairs.replacing(columns[0], groups, columns[0]))
    return corrected_or_withheld(code, now, retry, under=option, is_grouped=bool(groups), **values)
