"""Preparing new data for a fitted model: open the table, encode it, and build its estimator."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from hor_spark.apply.score import check_features, feature_uses
from hor_spark.checks.catalog import ON_NEW_ROWS, ON_ROWS, run_checks
from hor_spark.checks.facts import RowFacts, TableFacts
from hor_spark.designs.attempt import Attempt
from hor_spark.designs.choice import INFERABLE_DESIGNS
from hor_spark.designs.columns import (
    counted_columns,
    feature_kinds,
    request_for,
    with_design_columns,
)
from hor_spark.designs.encoding import Encoding, take_profile
from hor_spark.designs.new_options import NewOptions
from hor_spark.engine.base import Source
from hor_spark.engine.profile import Profile
from hor_spark.engine.repairs import Repairs
from hor_spark.errors import InputError, listing
from hor_spark.estimation.estimator import Estimator
from hor_spark.fit.adjustment import with_outcome_model
from hor_spark.fit.attempts import checked_encoding, until_checked
from hor_spark.fit.packing import stage
from hor_spark.fit.sequence import learn_nuisances
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.io.tables.request import Use
from hor_spark.model.amounts import Given, columns_of
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import WITHHELD
from hor_spark.model.scope import WITHOUT_OVERLAP, in_boxes
from hor_spark.model.tree import FittedModel

T = TypeVar("T")


class NewRows(NamedTuple):
    """A new table's rows, encoded and with their nuisance models learned, as in a fit."""

    encoding: Encoding
    estimator: Estimator

    @property
    def lack_overlap(self) -> bool:
        """Whether some were left out for having had no choice of arm, as under a live policy."""
        return bool(self.encoding.attempt.no_overlap)

    @property
    def are_doubted(self) -> bool:
        """Whether a check would withhold the actions of a fit on these rows."""
        return any(own.outcome == WITHHELD for own in self.estimator.diagnostics.noted)


@dataclass(frozen=True)
class NewTable:
    """An open table that has the model's features."""

    model: FittedModel
    features: tuple[Feature, ...]
    source: Source
    new_options: NewOptions

    @property
    def has_outcomes(self) -> bool:
        """Whether it has a treatment or an outcome, and so is more than rows to choose among."""
        columns = map(self.new_options.column, ("treatment", "outcome"))
        return any(name in self.source.schema.names for name in columns)

    def on_rows(
        self,
        work: Callable[[NewRows], T],
        amounts: Mapping[str, Given] | None = None,
        adjusts: bool = False,
    ) -> T:
        """Encode the rows, learn their nuisance models, and return `work(new_rows)`.

        `amounts` are the prices and costs to count on each row. An empty dict still gives the rows
        values, from their outcomes alone. With None, money is counted only if the model's effect
        needs it. The fit's checks run on these rows too. With `adjusts`, they get an outcome model
        of their own if the fit had one.
        """
        amounts = (self.new_options.needed_amounts or None) if amounts is None else amounts
        schema, new_options = self.source.schema, self.new_options.priced(amounts or {})
        options = profiled = with_design_columns(new_options.stated(), schema)
        feature_kinds(options, schema)
        repairs, profile = self._out_of_scope(), None
        if not (self.model.effect.fits_rates and options.unbought):  # or else the design is settled
            profile = take_profile(self.source, Attempt(options, repairs))
            options = new_options.given(profile)
        first = Attempt(with_design_columns(options, schema), repairs)
        if counted_columns(first.options) != counted_columns(profiled):
            profile = None  # the design reads other columns

        def on_rows(table: TableFacts) -> T:
            known = profile if table.attempt is first else None
            return self._on_rows(work, known, amounts is not None, adjusts, table)

        return until_checked(on_rows, self.source, first)

    def _out_of_scope(self) -> Repairs:
        """Return the repairs that leave out the rows which the model cannot speak for."""
        scope, used, repairs = self.model.scope, self.model.used_features(), Repairs()
        if scope.no_overlap:
            names = [column.name for column in scope.confounders]
            repairs = repairs.leaving_out(
                WITHOUT_OVERLAP, partial(in_boxes, scope.no_overlap), *names
            )
        if scope.met:
            why = "a value that the fit never met"
            repairs = repairs.leaving_out(why, partial(scope.unseen, used), *scope.met)
        return repairs

    def _on_rows(
        self,
        work: Callable[[NewRows], T],
        profile: Profile | None,
        with_money: bool,
        adjusts: bool,
        table: TableFacts,
    ) -> T:
        """Make one try. Pass the `profile` if it has been taken."""
        feature_kinds(table.options, self.source.schema)  # the design may name further columns
        encoded = checked_encoding(table, INFERABLE_DESIGNS, profile)
        encoding = encoded.encoding
        if encoding.arms != self.model.arms:
            raise InputError(
                f"The model has the arms {listing(self.model.arms)}, and this data has "
                f"{listing(encoding.arms)}."
            )
        with stage(self.source, encoding, table.diagnostics, binned=self.features) as staged:
            estimator = learn_nuisances(staged, staged.pack(), with_money)
            facts = RowFacts(
                **vars(table), profile=encoded.profile, encoding=encoding, estimator=estimator
            )
            run_checks((*ON_ROWS, *ON_NEW_ROWS), facts)
            if adjusts and self.model.reports.adjustment:
                estimator = with_outcome_model(staged, estimator)
            return work(NewRows(encoding, estimator))


@contextmanager
def open_new_table(
    model: FittedModel,
    data: Data,
    changes: Mapping[str, object],
    amounts: Mapping[str, Given],
    ids: Sequence[str] = (),
) -> Iterator[NewTable]:
    """Open `data`, and check that it has the model's features.

    `changes` are the options that differ from the fit's. The columns that `amounts` name are
    requested too, so that the rows can be valued in money, and so are any of the `ids`.
    """
    features, adjustment = model.routing_features(), model.reports.adjustment
    predictors = [
        feature
        for feature in model.features
        if adjustment and feature.name in adjustment.features and feature not in features
    ]
    new_options = NewOptions(model, [feature.name for feature in features], changes)
    amounts = amounts or new_options.needed_amounts
    options = new_options.priced(amounts).stated()
    fit_request = request_for(options)
    value_columns = new_options.design_columns() | {
        name for amount in amounts.values() for name in columns_of(amount)
    }
    uses = (
        dict.fromkeys(ids, Use.KEPT)
        | dict.fromkeys(value_columns, Use.VALUE)
        | dict(fit_request.uses)
        | feature_uses(model, [*model.scope.confounders, *features, *predictors])
    )
    request = replace(fit_request, uses=uses, takes_all=False)
    with open_source(data, options.engine, request, holds="nothing") as source:
        check_features([*features, *model.scope.confounders], source.schema)
        present = [feature for feature in predictors if feature.name in source.schema.names]
        check_features(present, source.schema)
        features += tuple(present)
        yield NewTable(model, features, source, new_options.for_columns(source.schema.names))
