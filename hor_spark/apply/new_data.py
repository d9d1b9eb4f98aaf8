"""The options under which a model meets new data."""

from typing import Any

from hor_spark.engine.census import Census
from hor_spark.errors import raise_all, suggestion
from hor_spark.model.spellings import as_flag
from hor_spark.model.tree import Tree
from hor_spark.options import FitOptions

_BELIEFS = ("share", "reference", "gamma")


class Setup:
    def __init__(self, tree: Tree, features: list[str], changes: dict[str, Any]) -> None:
        unknown = [name for name in changes if name not in FitOptions.OF_THE_DATA]
        raise_all(
            [
                f"evaluate has no option {name!r}. {suggestion(name, FitOptions.OF_THE_DATA)}"
                for name in unknown
            ]
        )
        self._model = tree.options
        self._changes = {name: value for name, value in changes.items() if value is not None}
        kept = {name: tree.options.get(name) for name in (*FitOptions.OF_THE_DATA, "effect")}
        kept |= dict.fromkeys(("unbought", "treated_share", *_BELIEFS))
        kept |= {"control": tree.arms[0], "features": features}
        if tree.options["effect"] != "difference":
            kept["continuity"] = tree.options["continuity"]
        self._kept = kept

    def before_census(self) -> FitOptions:
        mode = self._changes.get("unbought")
        return self._in_mode(mode) if mode else FitOptions.parse(self._kept | self._changes)

    def after_census(self, census: Census | None) -> FitOptions:
        """The model's own mode, as far as the new data has what it needs, and no further."""
        unbought = {t for t, y in (census.pairs if census else ()) if y and as_flag(y) == 0}
        if "unbought" in self._changes or None not in unbought:
            return self.before_census()
        mode = self._model["unbought"]
        if unbought == {None}:
            return self._in_mode(mode if mode == "untargeted" else "ambiguous")
        return self._in_mode(mode) if mode == "audit" else self.before_census()

    def _in_mode(self, mode: str) -> FitOptions:
        names = {"untargeted": ("treated_share",), "ambiguous": _BELIEFS}.get(mode, ())
        own = {name: self._model.get(name) for name in names} | {"unbought": mode}
        # The model's adjustments need the treatments that this data lacks.
        dropped = ["confounders"] if mode == "audit" else ["confounders", "strata"]
        return FitOptions.parse(self._kept | dict.fromkeys(dropped) | own | self._changes)
