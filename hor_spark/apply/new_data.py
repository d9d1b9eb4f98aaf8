"""Preparing new data for a fitted model: open the table, encode it, and build its estimator."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from hor_spark.apply.score import check_features, feature_uses
from hor_spark.designs.choice import INFERABLE_DESIGNS
from hor_spark.designs.columns import feature_kinds, request_for, with_design_columns
from hor_spark.designs.encoding import Encoding, encode, take_profile
from hor_spark.designs.new_options import NewOptions
from hor_spark.engine.base import Source
from hor_spark.engine.profile import Profile
from hor_spark.errors import InputError, listing
from hor_spark.estimation.estimator import Estimator
from hor_spark.fit.packing import stage
from hor_spark.fit.sequence import learn_nuisances, with_fallback
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.io.tables.request import Use
from hor_spark.model.amounts import Given, columns_of
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions

T = TypeVar("T")


class NewRows(NamedTuple):
    """A new table's rows, encoded and with their nuisance models learned, as in a fit."""

    encoding: Encoding
    estimator: Estimator


@dataclass(frozen=True)
class NewTable:
    """An open table that has the model's features."""

    model: FittedModel
    features: tuple[Feature, ...]
    source: Source
    new_options: NewOptions

    def on_rows(
        self, work: Callable[[NewRows], T], amounts: Mapping[str, Given] | None = None
    ) -> T:
        """Encode the rows, learn their nuisance models, and return `work(new_rows)`.

        `amounts` are the prices and costs to count on each row. An empty dict still gives the rows
        values, from their outcomes alone. With None, money is counted only if the model's effect
        needs it. If an instrument proves weak, the work starts again without it.
        """
        amounts = (self.new_options.needed_amounts or None) if amounts is None else amounts
        schema, new_options = self.source.schema, self.new_options.priced(amounts or {})
        options = new_options.stated()
        feature_kinds(with_design_columns(options, schema), schema)
        profile = take_profile(self.source, options)
        options = with_design_columns(new_options.given(profile), schema)
        attempt = partial(self._on_rows, work, profile, amounts is not None)
        return with_fallback(attempt, self.source, options)

    def _on_rows(
        self,
        work: Callable[[NewRows], T],
        profile: Profile,
        with_money: bool,
        options: FitOptions,
        diagnostics: Diagnostics,
    ) -> T:
        encoding = encode(profile, options, INFERABLE_DESIGNS, diagnostics)
        feature_kinds(options, self.source.schema)  # the model's design may name further columns
        if encoding.arms != self.model.arms:
            raise InputError(
                f"The model has the arms {listing(self.model.arms)}, and this data has "
                f"{listing(encoding.arms)}."
            )
        with stage(self.source, encoding, diagnostics, binned=self.features) as staged:
            return work(NewRows(encoding, learn_nuisances(staged, staged.pack(), with_money)))


@contextmanager
def open_new_table(
    model: FittedModel, data: Data, changes: Mapping[str, object], amounts: Mapping[str, Given]
) -> Iterator[NewTable]:
    """Open `data`, and check that it has the model's features.

    `changes` are the options that differ from the fit's. The columns that `amounts` name are
    requested too, so that the rows can be valued in money.
    """
    features = model.routing_features()
    new_options = NewOptions(model, [feature.name for feature in features], changes)
    amounts = amounts or new_options.needed_amounts
    options = new_options.priced(amounts).stated()
    fit_request = request_for(options)
    value_columns = new_options.design_columns() | {
        name for amount in amounts.values() for name in columns_of(amount)
    }
    uses = (
        dict.fromkeys(value_columns, Use.VALUE)
        | dict(fit_request.uses)
        | feature_uses(model, features)
    )
    request = replace(fit_request, uses=uses, takes_all=False)
    with open_source(data, options.engine, request, streams=True) as source:
        check_features(features, source.schema)
        yield NewTable(model, features, source, new_options)
