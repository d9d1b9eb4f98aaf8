"""The estimators: options in, and a model out of `fit`."""

from inspect import Parameter, Signature
from typing import Any, ClassVar

from hor_spark.errors import InputError, raise_all
from hor_spark.fit.columns import request_for
from hor_spark.fit.forest import fit_forest
from hor_spark.fit.rows import prepared
from hor_spark.fit.tree import fit_tree
from hor_spark.options import FitOptions
from hor_spark.options.conflicts import robust_only
from hor_spark.results import ForestModel, Model, TreeModel
from hor_spark.tables.opening import Data, open_source

FOREST_TREES = 100


def fit(data: Data, options: FitOptions, robust: bool | None = None) -> Model:
    with (
        open_source(data, options.engine, request_for(options)) as source,
        prepared(source, options, robust) as rows,
    ):
        return ForestModel(fit_forest(rows)) if options.trees else TreeModel(fit_tree(rows))


def _signature(without: tuple[str, ...], **defaults: Any) -> Signature:
    """The options as keywords, for `help` and for editors."""
    return Signature(
        [
            Parameter(name, Parameter.KEYWORD_ONLY, default=defaults.get(name, field.default))
            for name, field in FitOptions.model_fields.items()
            if name not in without
        ]
    )


class _Estimator:
    _robust: ClassVar[bool] = False
    _forest: ClassVar[bool] = False

    def __init__(self, **options: Any) -> None:
        if self._forest and options.get("trees") is None:
            options["trees"] = FOREST_TREES
        self.options = FitOptions.parse(options)
        if self.options.trees and not self._forest:
            raise InputError("trees can only be set for a forest. Use HORForest.")
        if not self._robust and not (self._forest and self.options.unbought):
            raise_all(robust_only(self.options, "Use RobustHORTree."))

    def fit(self, data: Data) -> Model:
        """Fit to a Spark DataFrame, a pandas DataFrame, an Arrow table or a path."""
        return fit(data, self.options, self._robust)

    def __repr__(self) -> str:
        stated = ", ".join(f"{k}={v!r}" for k, v in sorted(self.options.stated().items()))
        return f"{type(self).__name__}({stated})"


class HORTree(_Estimator):
    """Splits rows where the treatment's effects differ most. Treatments must be known."""

    __signature__ = _signature(FitOptions.ROBUST_ONLY + FitOptions.FOREST_ONLY)


class RobustHORTree(_Estimator):
    """The tree for logs that show the treatment on bought rows only.

    An adversary undoes the splits that the unknown treatments could explain, and each segment
    gets a range instead of an estimate. With evidence (`unbought`), it gets an estimate again.
    """

    _robust = True
    __signature__ = _signature(FitOptions.FOREST_ONLY)


class HORForest(_Estimator):
    """Many trees on bootstraps, for an effect per row. It needs treatments, or evidence of them."""

    _forest = True
    __signature__ = _signature(
        (*FitOptions.AMBIGUOUS_ONLY, "stability"), trees=FOREST_TREES, **FitOptions.FOREST
    )
