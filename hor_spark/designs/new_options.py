"""The options with which a fitted model is evaluated on new data."""

from collections.abc import Collection, Mapping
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
from hor_spark.model.values import parts_of
from hor_spark.options import FitOptions
from hor_spark.options.support import adjustments_refused_by, parameters_of

# The options that belong to particular designs.
_DESIGN_OPTIONS = (*FitOptions.ROBUST_ONLY, *FitOptions.OF_DESIGNS)


class NewOptions:
    """A model's options that describe the data, overridden by the user's `changes` for new data."""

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
        # The new data may have another design, so the design's options are not carried over yet.
        names = [name for name in FitOptions.OF_THE_DATA if name not in (*_DESIGN_OPTIONS, "sheet")]
        names += ["effect", "goal", *["continuity"] * model.effect.is_ratio]
        self._kept = {name: model.options.get(name) for name in names}
        self._effect, self._turned_off = model.effect, model.turned_off
        # The prices and costs without which the effect itself cannot be estimated.
        self.needed_amounts = amounts_in(model.options) if model.effect.is_money else {}
        if any(diagnostic.code == "derived_depth" for diagnostic in model.diagnostics):
            self.needed_amounts = {name: model.options[name] for name in ("price", "paid_price")}
        control = None if model.effect.dose else model.arms[0]
        self._kept |= {"control": control, "features": features}
        self._kept |= {"adjust": True} if model.reports.adjustment else {}
        self._inferred = [d.values for d in model.diagnostics if d.values.get("under")]
        for name in FitOptions.INFERRED:  # if one is empty, checks may fill it for the new data
            if name in self._kept and not self._kept[name] and name not in model.turned_off:
                self._kept[name] = None

    def for_columns(self, names: Collection[str]) -> "NewOptions":
        """Return a copy without the fit's corrections that a table of these columns cannot take.

        Those are the ones whose columns it lacks, or whose columns' values the fit put in groups.
        The checks decide again on the new rows.
        """
        fitting = copy(self)
        fitting._kept = dict(self._kept)
        for correction in self._inferred:
            option, columns = correction["under"], correction["columns"]
            dropped = set(columns) if correction.get("is_grouped") else set(columns) - set(names)
            listed = fitting._kept.get(option) or self._fitted[option]
            fitting._kept[option] = [name for name in listed if name not in dropped] or None
        return fitting

    def priced(self, amounts: Mapping[str, Given]) -> "NewOptions":
        """Return a copy that also has these prices and costs."""
        priced = copy(self)
        priced._kept = self._kept | dict(amounts)
        return priced

    def column(self, option: str) -> Any:
        """Return the value of a data option, such as the column name in `treatment`."""
        return (self._kept | self._changes)[option]

    def stated(self) -> FitOptions:
        """Return the options as far as they are known before any row of the new data is read."""
        if design_name := FitOptions.parse({"unbought": self._changes.get("unbought")}).unbought:
            return self._under_design(design_named(design_name))
        # The user may change options of the model's design without setting `unbought` again.
        fitted_design = design_named(self._fitted["unbought"])
        if self._effect.fits_rates or (
            fitted_design.required and self._changes.keys() & set(parameters_of(fitted_design.name))
        ):
            return self._under_design(fitted_design)
        return checked_options(self._kept | self._changes)

    def design_columns(self) -> set[str]:
        """Return the strings among the parameters of the model's design. Some are column names."""
        parameters = map(self._fitted.get, parameters_of(self._fitted["unbought"]))
        listed = (value if isinstance(value, list) else [value] for value in parameters)
        return set(parts_of(*(name for names in listed for name in names if isinstance(name, str))))

    def given(self, profile: Profile) -> FitOptions:
        """Return the final options, choosing the design from the new data's `profile`.

        The model's design is kept if the unbought rows suit it. Otherwise "ambiguous" is used if
        they suit that. A design that the user names, or that of a rate model, is never replaced.
        """
        unbought = {label for label, outcome in profile.pairs if outcome and as_flag(outcome) == 0}
        if unbought and "unbought" not in self._changes and not self._effect.fits_rates:
            for design in map(design_named, (self._fitted["unbought"], NOTHING_KNOWN)):
                if design.suits(unbought):
                    return self._under_design(design)
        return self.stated()

    def _under_design(self, design: Design) -> FitOptions:
        """Return the options under `design`, taking its parameters from the fitted model."""
        kept = {
            name: value
            for name, value in self._kept.items()
            if name not in adjustments_refused_by(design.name)
        }
        parameters = {name: self._fitted.get(name) for name in parameters_of(design.name)}
        if "within" in parameters:
            is_empty = not parameters["within"] and "within" not in self._turned_off
            parameters["within"] = kept.get("within", None if is_empty else parameters["within"])
        if design.required:  # instruments use no continuity, and have a default for cluster
            renamed = {self._fitted.get(k): self._changes.get(k) for k in design.required}
            cluster = [renamed.get(name) or name for name in self._fitted["cluster"]]
            kept |= {"continuity": None, "cluster": cluster or None}
        return checked_options(kept | parameters | {"unbought": design.name} | self._changes)
