"""The estimators: options in, and a model out of `fit`."""

from inspect import Parameter, Signature
from typing import Any, ClassVar

from hor_spark.fitted import TreeModel
from hor_spark.fitting import fit_tree, refuse_robust_options
from hor_spark.io.tables import Data, open_source
from hor_spark.options import FitOptions


def fit(data: Data, options: FitOptions, robust: bool | None = None) -> TreeModel:
    with open_source(data, options.engine) as source:
        return TreeModel(fit_tree(source, options, robust))


def _signature(without: tuple[str, ...] = ()) -> Signature:
    """The options as keywords, for `help` and for editors."""
    return Signature(
        [
            Parameter(name, Parameter.KEYWORD_ONLY, default=field.default)
            for name, field in FitOptions.model_fields.items()
            if name not in without
        ]
    )


class _Estimator:
    _robust: ClassVar[bool]

    def __init__(self, **options: Any) -> None:
        self.options = FitOptions.parse(options)
        if not self._robust:
            refuse_robust_options(self.options, "Use RobustHORTree.")

    def fit(self, data: Data) -> TreeModel:
        """Fit to a Spark DataFrame, a pandas DataFrame, an Arrow table or a path."""
        return fit(data, self.options, self._robust)

    def __repr__(self) -> str:
        stated = ", ".join(f"{k}={v!r}" for k, v in sorted(self.options.stated().items()))
        return f"{type(self).__name__}({stated})"


class HORTree(_Estimator):
    """Splits rows where the treatment's odds ratios differ most. Treatments must be known."""

    _robust = False
    __signature__ = _signature(without=FitOptions.ROBUST_ONLY)


class RobustHORTree(_Estimator):
    """The tree for logs that show the treatment on bought rows only.

    An adversary undoes the splits that the unknown treatments could explain, and each segment
    gets a range instead of an estimate.
    """

    _robust = True
    __signature__ = _signature()
