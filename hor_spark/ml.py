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
from hor_spark.errors import raise_all, suggestion
from hor_spark.options import FitOptions
from hor_spark.results import Model, from_json


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, which grids often hold, cannot be saved as JSON."""
    return value.tolist() if hasattr(value, "tolist") else value


def _params(descriptions: dict[str, str | None]) -> Any:
    """A base class that declares one Param for each name, as Spark ML expects."""
    declared: dict[str, Any] = {
        name: Param(Params._dummy(), name, text or "", _plain)
        for name, text in descriptions.items()
    }
    return type("DeclaredParams", (Params,), declared)


def _option_params(names: Iterable[str]) -> dict[str, str | None]:
    return {name: FitOptions.model_fields[name].description for name in names}


class _Stored(Params, DefaultParamsReadable[Any], DefaultParamsWritable):
    """Its Params are plain JSON values, and are all that is saved. Nothing is pickled."""

    def __init__(self, **values: Any) -> None:
        super().__init__()
        self.setParams(**values)

    def setParams(self, **values: Any) -> Any:
        known = [param.name for param in self.params]
        raise_all(
            [f"Unknown option {k!r}. {suggestion(k, known)}" for k in values if k not in known]
        )
        return self._set(**values)

    def _values(self) -> dict[str, Any]:
        return {param.name: value for param, value in self.extractParamMap().items()}


class HOREstimator(ml.Estimator["HORModel"], _Stored, _params(_option_params(FitOptions.names()))):  # type: ignore[misc]
    """Every option is a Param. As with `hor-spark fit`, `trees` or `unbought` choose the kind."""

    def __init__(self, **options: Any) -> None:
        FitOptions.parse(options)
        super().__init__(**options)

    def _fit(self, dataset: DataFrame) -> "HORModel":
        fitted = estimators.fit(dataset, FitOptions.parse(self._values()))
        return HORModel(model_json=fitted.to_json())


class HORModel(ml.Model, _Stored, _params({"model_json": "The content of model.json."})):  # type: ignore[misc]
    @property
    def model(self) -> Model:
        """The model itself, with its summary, report and SQL."""
        return from_json(self.getOrDefault("model_json").encode(), "This pipeline's model")

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.model.transform(dataset)


class QiniEvaluator(
    Evaluator,
    _Stored,
    _params(  # type: ignore[misc]
        _option_params(("treatment", "outcome", "control", "count", "weight"))
        | {"prediction": "The column that ranks the rows; hor_effect by default."}
    ),
):
    """The area between the Qini curve and random targeting, per treated row. More is better.

    All treated arms count as one.
    """

    def _evaluate(self, dataset: DataFrame) -> float:
        values = self._values()
        prediction = values.pop("prediction", "hor_effect")
        return scored_qini_area(dataset, prediction, values)
