"""The options under which a model meets new data."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from hor_spark.designs.base import Design
from hor_spark.designs.choice import NOTHING_KNOWN, design_named
from hor_spark.designs.options import checked_options
from hor_spark.engine.profile import Profile
from hor_spark.errors import raise_all, suggestion
from hor_spark.model.amounts import Given, amounts_in
from hor_spark.model.spellings import as_flag
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.options.support import adjustments_refused_by, parameters_of

_OF_KNOWLEDGE = (*FitOptions.ROBUST_ONLY, *FitOptions.OF_DESIGNS)


class NewOptions:
    """A model's own options, as far as they describe a table, with the user's `changes`."""

    def __init__(
        self, model: FittedModel, features: list[str], changes: Mapping[str, object]
    ) -> None:
        unknown = [name for name in changes if name not in FitOptions.OF_THE_DATA]
        raise_all(
            [
                f"evaluate has no option {name!r}. {suggestion(name, FitOptions.OF_THE_DATA)}"
                for name in unknown
            ]
        )
        self._fitted = model.options
        self._changes = {name: value for name, value in changes.items() if value is not None}
        # What was known of the fit's unbought rows need not be known of these.
        names = [name for name in FitOptions.OF_THE_DATA if name not in (*_OF_KNOWLEDGE, "sheet")]
        names += ["effect", "goal", *["continuity"] * model.effect.is_ratio]
        self._kept = {name: model.options.get(name) for name in names}
        self._effect = model.effect
        # The prices and costs without which the effect itself cannot be estimated.
        self.needed_amounts = amounts_in(model.options) if model.effect.is_money else {}
        control = None if model.effect.dose else model.arms[0]
        self._kept |= {"control": control, "features": features}

    def priced(self, amounts: Mapping[str, Given]) -> "NewOptions":
        """Return the same with these prices and costs."""
        priced = copy(self)
        priced._kept = self._kept | dict(amounts)
        return priced

    def column(self, option: str) -> Any:
        """Return what an option that describes the table holds."""
        return (self._kept | self._changes)[option]

    def stated(self) -> FitOptions:
        """Return the options that hold before any row is read."""
        if mode := FitOptions.parse({"unbought": self._changes.get("unbought")}).unbought:
            return self._knowing(design_named(mode))
        # Options of the model's own evidence may be restated without naming it again.
        own = design_named(self._fitted["unbought"])
        if self._effect.fits_rates or (
            own.required and self._changes.keys() & set(parameters_of(own.name))
        ):
            return self._knowing(own)
        return checked_options(self._kept | self._changes)

    def own_columns(self) -> set[str]:
        """Return the names that the model's beliefs hold, some of which are columns."""
        parameters = map(self._fitted.get, parameters_of(self._fitted["unbought"]))
        listed = (own if isinstance(own, list) else [own] for own in parameters)
        return {name for names in listed for name in names if isinstance(name, str)}

    def given(self, profile: Profile) -> FitOptions:
        """Return them with the model's own knowledge, if these rows have what that needs."""
        unbought = {label for label, outcome in profile.pairs if outcome and as_flag(outcome) == 0}
        if unbought and "unbought" not in self._changes and not self._effect.fits_rates:
            for design in map(design_named, (self._fitted["unbought"], NOTHING_KNOWN)):
                if design.suits(unbought):
                    return self._knowing(design)
        return self.stated()

    def _knowing(self, design: Design) -> FitOptions:
        kept = {
            name: value
            for name, value in self._kept.items()
            if name not in adjustments_refused_by(design.name)
        }
        parameters = {name: self._fitted.get(name) for name in parameters_of(design.name)}
        if design.required:  # it has no use for continuity, and its own default for cluster
            renamed = {self._fitted.get(k): self._changes.get(k) for k in design.required}
            cluster = [renamed.get(name) or name for name in self._fitted["cluster"]]
            kept |= {"continuity": None, "cluster": cluster or None}
        return checked_options(kept | parameters | {"unbought": design.name} | self._changes)
