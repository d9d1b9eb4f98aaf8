"""What users hold after a fit: a tree or a forest, and its evaluation on new data."""

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hor_spark.decisions.audit_plan import plan_audit
from hor_spark.errors import InputError
from hor_spark.model import storage
from hor_spark.model.forest import Forest
from hor_spark.model.records import as_plain
from hor_spark.model.tree import Tree
from hor_spark.options import ReadOptions
from hor_spark.report.csv import segment_rows
from hor_spark.report.evaluation import read_evaluation
from hor_spark.report.sql import segment_sql
from hor_spark.report.summarizing import summarize
from hor_spark.storage import runs

if TYPE_CHECKING:
    import pandas

    from hor_spark.report.plots import Plot


class Evaluation(dict[str, Any]):
    """How a model does on new data: a dict of plain JSON values that also prints as a report.

    `Model.evaluate` returns one. Its main keys are `segments` (each effect then and now), `drift`,
    `qini` and `policy`. Any of the last three is None if `left_out` says why.

    Args:
        values: As for any dict. An evaluation that was stored as JSON prints and plots again.

    Example:
        >>> found = model.evaluate(rows)
        >>> found["drift"]
        False
    """

    def plot(self, kind: str = "qini") -> "Plot":
        """Draw the evaluation.

        Args:
            kind: "qini" for the Qini curves, or "segments" for the effects then and now.

        Returns:
            A Matplotlib figure, which shows itself in a notebook.

        Example:
            >>> model.evaluate(rows).plot("qini").savefig("qini.png")
        """
        from hor_spark.report.evaluation_text import sections
        from hor_spark.report.plots import plot_of_sections

        return plot_of_sections(sections(read_evaluation(self)), kind)

    def __str__(self) -> str:
        from hor_spark.report.text import as_plain_text, evaluation_parts

        return as_plain_text(evaluation_parts(read_evaluation(self)))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class Model:
    """A fitted tree or forest. It needs no Spark, and `print` shows its report.

    An estimator's `fit`, `run` and `load` return one: a `TreeModel` or a `ForestModel`.

    Args:
        tree: The fitted nodes and features.
        model_id: Their digest, if it is known. Equal fits have equal ids on any engine.

    Example:
        >>> model = HORTree(treatment="mailed", outcome="bought", features=["age"]).fit(rows)
        >>> isinstance(model, Model)
        True
    """

    def __init__(self, tree: Tree, model_id: str | None = None) -> None:
        self.tree = tree
        self.model_id = model_id or storage.model_id(tree)

    def summary(self) -> dict[str, Any]:
        """Say all that the model found.

        Returns:
            A new dict of plain JSON values. Its main keys are `overall`, `splits`, `segments`,
            `assumption` and `notes`; docs/reference.md lists them all.

        Example:
            >>> [segment["rule"] for segment in model.summary()["segments"]]
            ['age <= 39', 'age > 39']
        """
        return as_plain(summarize(self.tree, self.model_id))

    def transform(
        self, data: Any, all_arms: bool = False, intervals: bool = False, **reading: Any
    ) -> Any:
        """Score rows.

        Args:
            data: A Spark DataFrame, a pandas DataFrame, an Arrow table or a path, with the features
                that the model splits on.
            all_arms: Also add `hor_effect_ARM` for every treated arm.
            intervals: Also add `hor_effect_low` and `hor_effect_high`: the 95% interval of a row's
                effect in a forest, or its segment's interval or range in a tree.
            **reading: For a path, the options `encoding`, `decimal` and `date_format`.

        Returns:
            The same kind of table, plus `hor_effect` and, for a tree, `hor_segment`. `hor_effect`
            is the best arm's, and null where only a range is known. A path gives a pandas
            DataFrame, or a Spark one if the file is large or remote.

        Example:
            >>> list(model.transform(rows[["age"]]))
            ['age', 'hor_segment', 'hor_effect']
        """
        from hor_spark.apply.effects import Wanted
        from hor_spark.apply.score import transform

        return transform(self.tree, data, Wanted(all_arms, intervals), ReadOptions.parse(reading))

    def segments(self) -> "pandas.DataFrame":
        """List the segments with their effects and decisions, as segments.csv does.

        Returns:
            A pandas DataFrame with one row per segment and treated arm. A forest has the one
            segment "everybody".

        Example:
            >>> model.segments().set_index("rule").decision["age <= 39"]
            'treat'
        """
        import pandas

        return pandas.DataFrame(segment_rows(summarize(self.tree, self.model_id)))

    def evaluate(self, data: Any, **options: Any) -> Evaluation:
        """Check the model on new data: drift, the Qini curve and the value of its decisions.

        Args:
            data: A table or path with the features, the treatment and the outcome.
            **options: Those of a fit that describe a table, such as `treatment` or `cluster`.
                Columns and beliefs that are not named are the fit's.

        Returns:
            A dict that also prints and plots.

        Example:
            >>> found = model.evaluate(rows.rename(columns={"mailed": "sent"}), treatment="sent")
            >>> found["policy"]["against_nobody"]["ci_low"] > 0
            True
        """
        from hor_spark.apply.evaluate import evaluate

        return Evaluation(as_plain(evaluate(self.tree, self.model_id, data, options)))

    def plot(self, kind: str = "segments") -> "Plot":
        """Draw the model.

        Args:
            kind: "segments" for the effects; for a robust tree also "gamma" and "calibration"; for
                a forest "importances"; with witnesses "readings" and "start"; and for a slope or an
                elasticity "response".

        Returns:
            A Matplotlib figure, which shows itself in a notebook.

        Example:
            >>> model.plot("segments").savefig("segments.png")
        """
        from hor_spark.report.plots import plot_of_model

        return plot_of_model(summarize(self.tree, self.model_id), kind)

    def to_sql(self, dialect: str = "spark") -> str:
        """Write the tree as SQL.

        Args:
            dialect: "spark", "postgresql" or "duckdb".

        Returns:
            A `CASE` expression that gives each row's segment id, as `transform` does.

        Example:
            >>> query = f"SELECT *, {model.to_sql('duckdb')} AS segment FROM customers"
        """
        return segment_sql(self.tree, dialect)

    def to_json(self) -> str:
        """Write the model as versioned JSON.

        Returns:
            The text that `save` stores and `load` opens.

        Example:
            >>> json.loads(model.to_json())["kind"]
            'tree'
        """
        return storage.dumps(self.tree, self.model_id)

    def to_html(self) -> str:
        """Write the report.

        Returns:
            One HTML page that needs no other file and no network.

        Example:
            >>> with open("report.html", "w", encoding="utf-8") as file:
            ...     print(model.to_html(), file=file)
        """
        from hor_spark.report.html import render_html

        return render_html(self.tree, self.model_id)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the model as one JSON file. A file that is no model is never overwritten.

        Args:
            path: The file, or a folder to put `model.json` in. It may be a Hadoop URI.

        Example:
            >>> model.save("model.json")
        """
        runs.write_model(path, self.to_json())

    def __str__(self) -> str:
        from hor_spark.report.text import render_text

        return render_text(self.tree, self.model_id)

    def _repr_html_(self) -> str:
        from hor_spark.report.html import render_html

        return render_html(self.tree, self.model_id, whole=False)


class TreeModel(Model):
    """A fitted tree: segments with their effects, or with their ranges.

    Args:
        tree: The fitted nodes and features.
        model_id: Their digest, if it is known.

    Example:
        >>> model = HORTree(treatment="mailed", outcome="bought", features=["age"]).fit(rows)
        >>> len(model.segments())
        2
    """

    def plan_audit(
        self, ratio: float, share: float | Sequence[float] | None = None
    ) -> list[dict[str, Any]]:
        """Say how many unbought rows to look up, for each split that a robust tree left open.

        Args:
            ratio: The factor between two odds ratios that the audit should find, with 80% power.
            share: The discounted share of unbought rows, or each child's. By default it is the
                reference scenario's.

        Returns:
            A dict for each split, with `split`, `within`, `ratio`, `shares` and `rows`. `rows` is
            None if no audit suffices.

        Example:
            >>> robust = RobustHORTree(treatment="mailed", outcome="bought", features=["age"])
            >>> (plan,) = robust.fit(logs).plan_audit(ratio=2)
            >>> plan["split"], plan["rows"] < 5_000
            ('any split into equal halves', True)
        """
        shares = [share] if isinstance(share, int | float) else share or ()
        return [as_plain(plan) for plan in plan_audit(self.tree, ratio, shares)]

    def draw_audit(self, data: Any, rows: int, seed: int = 0) -> "pandas.DataFrame":
        """Draw the unbought rows to look up. The fit must have had `id`.

        Args:
            data: The table that the model was fitted to.
            rows: How many to draw.
            seed: Another one gives another sample.

        Returns:
            A pandas DataFrame with the rows' ids, and an empty treatment column to fill in.

        Example:
            >>> columns = dict(treatment="mailed", outcome="bought", features=["age"], id="row")
            >>> RobustHORTree(**columns).fit(logs).draw_audit(logs, rows=500).shape
            (500, 2)
        """
        from hor_spark.apply.audit_sample import draw_audit

        return draw_audit(self.tree, data, rows, seed).to_pandas()

    def __repr__(self) -> str:
        return f"<TreeModel {self.model_id}: {len(self.tree.segment_ids())} segments>"


class ForestModel(Model):
    """A fitted forest: an effect for each row, and no segments.

    Args:
        tree: The fitted trees and features.
        model_id: Their digest, if it is known.

    Example:
        >>> forest = HORForest(treatment="mailed", outcome="bought", features=["age"], trees=10)
        >>> forest.fit(rows).summary()["out_of_bag"][0]["better_than_chance"]
        True
    """

    tree: Forest

    def to_sql(self, dialect: str = "spark") -> str:
        """Refuse: a forest has no segments to write as SQL.

        Args:
            dialect: Not used.

        Raises:
            InputError: Always.

        Example:
            >>> forest = HORForest(treatment="mailed", outcome="bought", features=["age"], trees=2)
            >>> forest.fit(rows).to_sql()
            Traceback (most recent call last):
            hor_spark.errors.InputError: A forest has no segments to write as SQL. ...
        """
        raise InputError("A forest has no segments to write as SQL. Use transform, or fit a tree.")

    def __repr__(self) -> str:
        return f"<ForestModel {self.model_id}: {len(self.tree.trees)} trees>"


def load(path: str | os.PathLike[str]) -> Model:
    """Open a stored model.

    Args:
        path: A model's JSON file, or the output folder of `fit` or `run`. It may be a Hadoop URI.

    Returns:
        A `TreeModel` or a `ForestModel`.

    Example:
        >>> model.save("model.json")
        >>> load("model.json").model_id == model.model_id
        True
    """
    file = runs.model_file(path)
    return from_json(runs.read_model(file), str(file))


def model_of(tree: Tree, model_id: str | None = None) -> Model:
    """Return the kind of model that holds this tree or forest."""
    return (ForestModel if isinstance(tree, Forest) else TreeModel)(tree, model_id)


def from_json(text: bytes, source: str) -> Model:
    """Return the model in `text`. `source` names it in the message if it is damaged."""
    model = model_of(*storage.loads(text, source))
    try:
        json.dumps(model.summary(), allow_nan=False)
    except (LookupError, TypeError, ValueError, ArithmeticError, AssertionError) as error:
        raise InputError(f"{source} is damaged: its parts do not fit ({error!r}).") from None
    return model
