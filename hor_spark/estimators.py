"""The estimators `HORTree`, `RobustHORTree` and `HORForest`, whose `fit` returns a model."""

from collections.abc import Collection, Sequence
from inspect import Parameter, Signature, cleandoc
from textwrap import fill
from typing import Any, ClassVar, Generic, Self, TypeVar

from hor_spark.designs.choice import INFERABLE_DESIGNS, NOTHING_KNOWN
from hor_spark.designs.columns import non_feature_columns
from hor_spark.designs.options import checked_options
from hor_spark.errors import InputError, raise_all
from hor_spark.fit.sequence import fit_table
from hor_spark.host.spill import Holds
from hor_spark.io.tables.arrays import Values, given_apart, is_matrix, joined
from hor_spark.io.tables.opening import Data
from hor_spark.options import FitOptions
from hor_spark.options.base import choices
from hor_spark.options.support import KNOWN, robust_only
from hor_spark.results import ForestModel, Model, TreeModel, model_of
from hor_spark.stats.cells import Array

FOREST_TREES = 100  # the default of `trees` in `HORForest`
M = TypeVar("M", bound=Model)


def fit(
    data: Data, options: FitOptions, weekly: Data | None = None, holds: Holds = "rows"
) -> Model:
    """Fit a model as `hor-spark fit` does: the options and the rows decide which kind it is."""
    return model_of(fit_table(data, options, INFERABLE_DESIGNS, weekly, holds))


class _Estimator(Generic[M]):
    """The estimators' base class. It builds their signatures and `Args` from `FitOptions`.

    It has scikit-learn's methods without its base class, whose import would slow every start.
    """

    options: FitOptions
    model_: M  # of the last fit
    __signature__: ClassVar[Signature]

    def __init_subclass__(
        cls,
        without: Collection[str] | None = None,
        defaults: dict[str, Any] | None = None,
        **others: Any,
    ) -> None:
        """Give a subclass a keyword, with its help text, for each option that is not in `without`.

        `defaults` replace the declared defaults in the signature and the help only.
        """
        super().__init_subclass__(**others)
        if without is None:  # a user's own subclass inherits them
            return
        fields = {k: v for k, v in FitOptions.model_fields.items() if k not in without}
        shown_defaults = {name: field.default for name, field in fields.items()} | (defaults or {})
        cls.__signature__ = Signature(
            [
                Parameter(name, Parameter.KEYWORD_ONLY, default=shown_defaults[name])
                for name in fields
            ]
        )
        lines = []
        for name, field in fields.items():
            text = f"{name}: {field.description}"
            if allowed := choices(field):
                text += f" Choices: {', '.join(map(repr, allowed))}."
            if shown_defaults[name] not in (None, ()):
                text += f" Default: {shown_defaults[name]!r}."
            lines.append(fill(text, 92, initial_indent="    ", subsequent_indent="        "))
        description, heading, example = cleandoc(cls.__doc__ or "").partition("Example:")
        cls.__doc__ = "\n".join([f"{description}Args:", *lines, "", heading + example])

    def __init__(self, **options: Any) -> None:
        self.options, self._given = self._parse_options(options), options

    def __setattr__(self, name: str, value: Any) -> None:
        """Setting an option as an attribute is `set_params`, as in scikit-learn."""
        # A subclass may store its own arguments before it has any options.
        if name in FitOptions.model_fields and "_given" in vars(self):
            self.set_params(**{name: value})
            vars(self).pop(name, None)
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name not in FitOptions.model_fields or "_given" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._given.get(name)

    def _parse_options(self, given: dict[str, Any]) -> FitOptions:
        """Return the validated options, or raise if this estimator does not take them."""
        raise NotImplementedError

    def _fit_model(self, data: Data, options: FitOptions) -> M:
        """Fit this estimator's kind of model to one table."""
        raise NotImplementedError

    def fit(
        self,
        data: Data = None,
        *arrays: Values,
        X: Data = None,
        treatment: Values = None,
        y: Values = None,
    ) -> M:
        """Fit to a table, or to features with their treatments and outcomes beside them.

        Args:
            data: A Spark, pandas or Polars DataFrame, an Arrow table or a path. Only Spark's, and
                huge files, start a JVM. An unknown treatment is null. Beside `y` it may be an
                array, and all its columns are features unless the options say otherwise.
            *arrays: `treatment` and `y` by position, or `y` alone.
            X: Another name for `data`.
            treatment: Each row's treatment, if `data` lacks it.
            y: Each row's outcome, if `data` lacks it.

        Returns:
            The model, and not this estimator, which keeps it as `model_`.

        Example:
            >>> model = HORTree(treatment="mailed", outcome="bought", features=["age"]).fit(rows)
            >>> model.summary()["splits"][0]["left"]
            'age <= 39'
            >>> model = HORTree().fit(rows[["age"]], treatment=rows.mailed, y=rows.bought)
            >>> model.summary()["splits"][0]["left"]
            'age <= 39'
        """
        if X is not None and data is not None:
            raise InputError("X is another name for data: give one of them.")
        data, options = data if X is None else X, self.options
        if (separate_columns := given_apart(arrays, treatment, y)) or is_matrix(data):
            data, options = self._as_one_table(data, separate_columns)
        self.model_ = self._fit_model(data, options)
        return self.model_

    def _as_one_table(
        self, data: Data, separate_columns: dict[str, Values]
    ) -> tuple[Data, FitOptions]:
        """Join `X` with its separate treatment and outcome. Return that table and its options.

        Unless features are named, every column that has no other role becomes one.
        """
        stated = self.options.stated()
        features: Sequence[str] = (
            () if self.options.features == ("all",) else self.options.features or ()
        )
        table, columns = joined(data, separate_columns, stated, features)
        non_features = {
            *non_feature_columns(self._parse_options(stated | columns)),
            *self.options.cluster,
        }
        features = features or [name for name in table.column_names if name not in non_features]
        return table, self._parse_options(stated | columns | {"features": features})

    def predict(self, X: Data, all_arms: bool = False) -> Array:
        """Give each row's effect, by the last fit.

        Args:
            X: A table in memory, or an array with the fit's features in order.
            all_arms: Give a column for each treated arm.

        Returns:
            A NumPy array of effects, as from `Model.predict`.

        Example:
            >>> tree = HORTree(max_depth=1)
            >>> _ = tree.fit(rows[["age"]].to_numpy(), treatment=rows.mailed, y=rows.bought)
            >>> young, old = tree.predict([[25], [60]])
            >>> bool(young > old)
            True
        """
        return self._fitted().predict(X, all_arms)

    def score(self, X: Data, *arrays: Values, treatment: Values = None, y: Values = None) -> float:
        """Measure how well the last fitted model ranks these rows, as `GridSearchCV` needs.

        Args:
            X: A table or path, or the features alone.
            *arrays: `treatment` and `y` by position, or `y` alone.
            treatment: Each row's treatment, if `X` lacks it.
            y: Each row's outcome, if `X` lacks it.

        Returns:
            The Qini area, as from `Model.score`.

        Example:
            >>> from sklearn.model_selection import GridSearchCV
            >>> tree = HORTree(treatment="mailed", outcome="bought", features=["age"])
            >>> GridSearchCV(tree, {"max_depth": [0, 1]}, cv=2).fit(rows).best_params_
            {'max_depth': 1}
        """
        return self._fitted().score(X, *arrays, treatment=treatment, y=y)

    def _fitted(self) -> M:
        if not hasattr(self, "model_"):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {type(self).__name__} has no model yet. Call fit first.")
        return self.model_

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """List the options as they were given.

        Args:
            deep: Not used: no option is an estimator.

        Returns:
            A dict with every option. One that was not given is None, as its default may depend on
            the others.

        Example:
            >>> HORTree(max_depth=2).get_params()["max_depth"]
            2
        """
        return dict.fromkeys(self.__signature__.parameters) | self._given

    def set_params(self, **options: Any) -> Self:
        """Change some options. If they have a mistake, none is changed.

        Args:
            **options: The new values. None resets an option to its default.

        Returns:
            This same estimator.

        Example:
            >>> HORTree(max_depth=2).set_params(max_depth=None, holdout=0.5)
            HORTree(holdout=0.5)
        """
        given = self._given | options
        self.options, self._given = self._parse_options(given), given
        return self

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn's searches and pipelines to pass `treatment` on.

        Returns:
            The request, which they heed after `sklearn.set_config(enable_metadata_routing=True)`.

        Example:
            >>> HORTree().get_metadata_routing().fit.requests
            {'treatment': True}
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method in (request.fit, request.score):
            method.add_request(param="treatment", alias=True)
        request.score.add_request(param="sample_weight", alias=None)  # a Pipeline always offers it
        return request

    def __sklearn_tags__(self) -> Any:
        from sklearn.base import BaseEstimator

        return BaseEstimator().__sklearn_tags__()

    def __repr__(self) -> str:
        stated = ", ".join(f"{k}={v!r}" for k, v in sorted(self.options.stated().items()))
        return f"{type(self).__name__}({stated})"


def _tree_options(given: dict[str, Any]) -> FitOptions:
    options = checked_options(given)
    if options.trees:
        raise InputError("trees can only be set for a forest. Use HORForest.")
    return options


class HORTree(_Estimator[TreeModel], without=FitOptions.ROBUST_ONLY + FitOptions.FOREST_ONLY):
    """A tree that splits rows where the treatment's effects differ most.

    Every row's treatment must be known, as in an experiment. `treatment`, `outcome` and `features`
    are required, unless the table is one of visits, which records them.

    Example:
        >>> tree = HORTree(treatment="mailed", outcome="bought", features=["age"], holdout=0.5)
        >>> tree.fit(rows).summary()["splits"][0]["feature"]
        'age'
    """

    def _parse_options(self, given: dict[str, Any]) -> FitOptions:
        options = _tree_options(given)
        raise_all(robust_only(options, "Use RobustHORTree."))
        return options

    def _fit_model(self, data: Data, options: FitOptions) -> TreeModel:
        return TreeModel(fit_table(data, options, [KNOWN]))


class RobustHORTree(_Estimator[TreeModel], without=FitOptions.FOREST_ONLY):
    """The tree for logs that show the treatment on bought rows only.

    An adversary undoes the splits that the unknown treatments could explain, and each segment
    gets a range instead of an estimate. With evidence (`unbought`), it gets an estimate again:
    from an audit, an instrument, or other customers' purchases in the same logs. A visit table
    needs no column options.

    Example:
        >>> tree = RobustHORTree(treatment="mailed", outcome="bought", features=["age"])
        >>> tree.fit(logs).summary()["overall"][0]["estimate"] is None
        True
        >>> believing = tree.set_params(reference="flat", share=0.5, gamma=0.02)
        >>> believing.fit(logs).summary()["splits"][0]["verdict"]
        'certified'
    """

    def _parse_options(self, given: dict[str, Any]) -> FitOptions:
        return _tree_options(given)

    def _fit_model(self, data: Data, options: FitOptions) -> TreeModel:
        return TreeModel(fit_table(data, options, [NOTHING_KNOWN]))


class HORForest(
    _Estimator[ForestModel],
    without=(*FitOptions.AMBIGUOUS_ONLY, "stability"),
    defaults={"trees": FOREST_TREES, **FitOptions.FOREST},
):
    """Many honest trees, for an effect per row. It needs treatments, or evidence of them.

    Example:
        >>> forest = HORForest(treatment="mailed", outcome="bought", features=["age"], trees=10)
        >>> forest.fit(rows).summary()["trees"]
        10
    """

    def _parse_options(self, given: dict[str, Any]) -> FitOptions:
        trees = FOREST_TREES if given.get("trees") is None else given["trees"]
        options = checked_options(given | {"trees": trees})
        if not options.unbought:
            raise_all(robust_only(options, "Use RobustHORTree."))
        return options

    def _fit_model(self, data: Data, options: FitOptions) -> ForestModel:
        return ForestModel(fit_table(data, options, [KNOWN]))
