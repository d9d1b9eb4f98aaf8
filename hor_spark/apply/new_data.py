"""New data for a fitted model: from a table with treatments and outcomes to its estimator."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from hor_spark.apply.score import check_features, feature_uses
from hor_spark.designs.choice import EITHER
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
    """A new table's rows, after the first two steps of a fit."""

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
        """Return what `work` makes of the rows. With `amounts`, even {}, they have money."""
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
        encoding = encode(profile, options, EITHER, diagnostics)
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
    """Open `data`. `changes` are options that differ from the fit's, and `amounts` may be read."""
    features = model.routing_features()
    new_options = NewOptions(model, [feature.name for feature in features], changes)
    amounts = amounts or new_options.needed_amounts
    options = new_options.priced(amounts).stated()
    asked = request_for(options)
    own = new_options.own_columns() | {name for a in amounts.values() for name in columns_of(a)}
    uses = dict.fromkeys(own, Use.VALUE) | dict(asked.uses) | feature_uses(model, features)
    request = replace(asked, uses=uses, takes_all=False)
    with open_source(data, options.engine, request, streams=True) as source:
        check_features(features, source.schema)
        yield NewTable(model, features, source, new_options)
