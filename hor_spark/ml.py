"""Spark ML's view of hor-spark: an Estimator and a Model for pipelines, and a Qini evaluator."""

from collections.abc import Iterable
from typing import Any

from pyspark import ml
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.param import Param, Params
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame

from hor_spark import estimators
from hor_spark.apply.qini_area import scored_qini_area
from hor_spark.designs.options import checked_options
from hor_spark.errors import raise_all, suggestion
from hor_spark.options import FitOptions
from hor_spark.results import Model, from_json


def _plain(value: Any) -> Any:
    """Return NumPy's numbers and arrays, which grids often hold, as values that JSON can save."""
    return value.tolist() if hasattr(value, "tolist") else value


def _params(descriptions: dict[str, str | None]) -> Any:
    """Return a base class that declares one Param for each name, as Spark ML expects."""
    declared: dict[str, Any] = {
        name: Param(Params._dummy(), name, text or "", _plain)
        for name, text in descriptions.items()
    }
    return type("DeclaredParams", (Params,), declared)


def _option_params(names: Iterable[str]) -> dict[str, str | None]:
    """Return the help text of each of these fit options, by name."""
    return {name: FitOptions.model_fields[name].description for name in names}


class _Stored(Params, DefaultParamsReadable[Any], DefaultParamsWritable):
    """A Spark ML stage that is saved as its Params alone, in JSON. Nothing is pickled."""

    def __init__(self, **values: Any) -> None:
        super().__init__()
        self.setParams(**values)

    def setParams(self, **values: Any) -> Any:
        """Set several Params at once.

        Args:
            **values: The new values, by their Params' names.

        Returns:
            This same object.

        Example:
            >>> HOREstimator().setParams(max_depth=2).getOrDefault("max_depth")
            2
        """
        known = [param.name for param in self.params]
        raise_all(
            [f"Unknown option {k!r}. {suggestion(k, known)}" for k in values if k not in known]
        )
        return self._set(**values)

    def _values(self) -> dict[str, Any]:
        return {param.name: value for param, value in self.extractParamMap().items()}


_ACTIONS: dict[str, str | None] = {
    "actions": "Whether transform also adds hor_action, hor_arm, hor_gain and hor_reason."
}


class HOREstimator(
    ml.Estimator["HORModel"],
    _Stored,
    _params(_option_params(FitOptions.names()) | _ACTIONS),  # type: ignore[misc]
):
    """A stage of a Spark ML pipeline, whose `fit` returns a `HORModel`.

    Args:
        **options: Those of `HORTree`, `RobustHORTree` and `HORForest`. Each is a Param, which a
            grid can vary. As with `hor-spark fit`, `trees` or `unbought` choose the kind of model.
            `actions` is passed on to the `HORModel`.

    Example:
        >>> stage = HOREstimator(treatment="mailed", outcome="bought", features=["age"])
        >>> stage.fit(frame).transform(frame).columns[-2:]
        ['hor_segment', 'hor_effect']
    """

    def __init__(self, **options: Any) -> None:
        checked_options({name: value for name, value in options.items() if name not in _ACTIONS})
        super().__init__(**options)

    def _fit(self, dataset: DataFrame) -> "HORModel":
        options = self._values()
        scoring = {name: options.pop(name) for name in _ACTIONS if name in options}
        fitted = estimators.fit(dataset, checked_options(options))
        return HORModel(model_json=fitted.to_json(), **scoring)


class HORModel(
    ml.Model,
    _Stored,
    _params({"model_json": "The content of model.json."} | _ACTIONS),  # type: ignore[misc]
):
    """A fitted stage, whose `transform` adds `hor_effect` and, for a tree, `hor_segment`.

    Args:
        model_json: The model, as `Model.to_json` gives it. It is all that a pipeline saves.
        actions: Also add each row's action, and the reason if a check withholds it.

    Example:
        >>> HORModel(model_json=model.to_json()).transform(frame).columns[-1]
        'hor_effect'
    """

    @property
    def model(self) -> Model:
        """The model itself, with its summary, report and SQL.

        Returns:
            A `TreeModel` or a `ForestModel`.

        Example:
            >>> HORModel(model_json=model.to_json()).model.model_id == model.model_id
            True
        """
        return from_json(self.getOrDefault("model_json").encode(), "This pipeline's model")

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.model.transform(dataset, actions=bool(self._values().get("actions")))


class QiniEvaluator(
    Evaluator,
    _Stored,
    _params(  # type: ignore[misc]
        _option_params(("treatment", "outcome", "control", "count", "weight"))
        | {"prediction": "The column that ranks the rows; hor_effect by default."}
    ),
):
    """The area between the Qini curve and random targeting, per treated row. More is better.

    All treated arms count as one. It serves `CrossValidator` and `TrainValidationSplit`.

    Args:
        **values: `treatment` and `outcome`; where the rows need them `control`, `count` and
            `weight`; and `prediction`, the column that ranks the rows, by default `hor_effect`.

    Example:
        >>> QiniEvaluator(treatment="mailed", outcome="bought").evaluate(model.transform(frame)) > 0
        True
    """

    def _evaluate(self, dataset: DataFrame) -> float:
        values = self._values()
        prediction = values.pop("prediction", "hor_effect")
        return scored_qini_area(dataset, prediction, values)
