"""The estimators: options in, and a model out of `fit`."""

from collections.abc import Collection
from inspect import Parameter, Signature, cleandoc
from textwrap import fill
from typing import Any, ClassVar

from hor_spark.errors import InputError, raise_all
from hor_spark.fit.method import checked_options
from hor_spark.fit.sequence import fit_table
from hor_spark.options import FitOptions
from hor_spark.options.conflicts import robust_only
from hor_spark.options.describing import choices
from hor_spark.results import ForestModel, Model, TreeModel, model_of
from hor_spark.tables.opening import Data
from hor_spark.unbought.choice import ALL_KNOWN, EITHER, NOTHING_KNOWN

FOREST_TREES = 100


def fit(data: Data, options: FitOptions) -> Model:
    """Return the model of `hor-spark fit`, whose options and rows decide what kind it is."""
    return model_of(fit_table(data, options, EITHER))


class _Estimator:
    """Its subclasses take their keywords, and the help on each, from the options' declarations."""

    options: FitOptions
    __signature__: ClassVar[Signature]

    def __init_subclass__(
        cls,
        without: Collection[str] | None = None,
        defaults: dict[str, Any] | None = None,
        **others: Any,
    ) -> None:
        super().__init_subclass__(**others)
        if without is None:  # a user's own subclass inherits them
            return
        fields = {k: v for k, v in FitOptions.model_fields.items() if k not in without}
        shown = {name: field.default for name, field in fields.items()} | (defaults or {})
        cls.__signature__ = Signature(
            [Parameter(name, Parameter.KEYWORD_ONLY, default=shown[name]) for name in fields]
        )
        lines = []
        for name, field in fields.items():
            text = f"{name}: {field.description}"
            if allowed := choices(field):
                text += f" Choices: {', '.join(map(repr, allowed))}."
            if shown[name] not in (None, ()):
                text += f" Default: {shown[name]!r}."
            lines.append(fill(text, 92, initial_indent="    ", subsequent_indent="        "))
        about, heading, example = cleandoc(cls.__doc__ or "").partition("Example:")
        cls.__doc__ = "\n".join([f"{about}Args:", *lines, "", heading + example])

    def __repr__(self) -> str:
        stated = ", ".join(f"{k}={v!r}" for k, v in sorted(self.options.stated().items()))
        return f"{type(self).__name__}({stated})"


def _tree_options(given: dict[str, Any]) -> FitOptions:
    options = checked_options(given)
    if options.trees:
        raise InputError("trees can only be set for a forest. Use HORForest.")
    return options


class HORTree(_Estimator, without=FitOptions.ROBUST_ONLY + FitOptions.FOREST_ONLY):
    """A tree that splits rows where the treatment's effects differ most.

    Every row's treatment must be known, as in an experiment. `treatment`, `outcome` and `features`
    are required, unless the table is one of visits, which records them.

    Example:
        >>> tree = HORTree(treatment="mailed", outcome="bought", features=["age"], holdout=0.5)
        >>> tree.fit(rows).summary()["splits"][0]["feature"]
        'age'
    """

    def __init__(self, **options: Any) -> None:
        self.options = _tree_options(options)
        raise_all(robust_only(self.options, "Use RobustHORTree."))

    def fit(self, data: Data) -> TreeModel:
        """Grow the tree.

        Args:
            data: A Spark DataFrame, a pandas DataFrame, an Arrow table or a path. pandas and Arrow
                start no JVM.

        Returns:
            The model, with each segment's effects and decision.

        Example:
            >>> model = HORTree(treatment="mailed", outcome="bought", features=["age"]).fit(rows)
            >>> model.summary()["splits"][0]["left"]
            'age <= 39'
        """
        return TreeModel(fit_table(data, self.options, [ALL_KNOWN]))


class RobustHORTree(_Estimator, without=FitOptions.FOREST_ONLY):
    """The tree for logs that show the treatment on bought rows only.

    An adversary undoes the splits that the unknown treatments could explain, and each segment
    gets a range instead of an estimate. With evidence (`unbought`), it gets an estimate again:
    from an audit, an instrument, or other customers' purchases in the same logs.

    Example:
        >>> tree = RobustHORTree(treatment="mailed", outcome="bought", features=["age"])
        >>> tree.fit(logs).summary()["overall"][0]["estimate"] is None
        True
    """

    def __init__(self, **options: Any) -> None:
        self.options = _tree_options(options)

    def fit(self, data: Data) -> TreeModel:
        """Grow the tree, and undo the splits that do not hold.

        Args:
            data: A Spark DataFrame, a pandas DataFrame, an Arrow table or a path. The treatment is
                null where it is unknown. A visit table needs no column options.

        Returns:
            The model, with each segment's range, or with evidence its estimate.

        Example:
            >>> columns = dict(treatment="mailed", outcome="bought", features=["age"])
            >>> model = RobustHORTree(**columns, reference="flat", share=0.5, gamma=0.02).fit(logs)
            >>> model.summary()["splits"][0]["verdict"]
            'certified'
        """
        return TreeModel(fit_table(data, self.options, [NOTHING_KNOWN]))


class HORForest(
    _Estimator,
    without=(*FitOptions.AMBIGUOUS_ONLY, "stability"),
    defaults={"trees": FOREST_TREES, **FitOptions.FOREST},
):
    """Many honest trees, for an effect per row. It needs treatments, or evidence of them.

    Example:
        >>> forest = HORForest(treatment="mailed", outcome="bought", features=["age"], trees=10)
        >>> forest.fit(rows).summary()["trees"]
        10
    """

    def __init__(self, **options: Any) -> None:
        if options.get("trees") is None:
            options["trees"] = FOREST_TREES
        self.options = checked_options(options)
        if not self.options.unbought:
            raise_all(robust_only(self.options, "Use RobustHORTree."))

    def fit(self, data: Data) -> ForestModel:
        """Grow the trees, and check their ranking on the rows that each did not draw.

        Args:
            data: A Spark DataFrame, a pandas DataFrame, an Arrow table or a path.

        Returns:
            The model, whose `transform` gives each row's effect.

        Example:
            >>> forest = HORForest(treatment="mailed", outcome="bought", features=["age"], trees=10)
            >>> forest.fit(rows).transform(rows).hor_effect.notna().all().item()
            True
        """
        return ForestModel(fit_table(data, self.options, [ALL_KNOWN]))
