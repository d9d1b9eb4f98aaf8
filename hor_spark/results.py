"""The model that users hold: a fitted tree or forest with its summary, scoring, SQL and files."""

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hor_spark.decisions.audit_plan import plan_audit
from hor_spark.errors import InputError
from hor_spark.model import storage
from hor_spark.model.forest import Forest
from hor_spark.model.tree import Tree
from hor_spark.options import ReadOptions
from hor_spark.report.csv import segment_rows
from hor_spark.report.sql import segment_sql
from hor_spark.report.summary import summarize
from hor_spark.storage import runs

if TYPE_CHECKING:
    import pandas

    from hor_spark.report.plots import Plot


class Evaluation(dict[str, Any]):
    """A dict of plain JSON values, which also prints as a report."""

    def plot(self, kind: str = "qini") -> "Plot":
        """A Matplotlib figure: "qini" or "segments"."""
        from hor_spark.report.plots import plot

        return plot(self, kind)

    def __str__(self) -> str:
        from hor_spark.report.text import as_plain_text, evaluation_parts

        return as_plain_text(evaluation_parts(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class Model:
    def __init__(self, tree: Tree, model_id: str | None = None) -> None:
        self.tree = tree
        self.model_id = model_id or storage.model_id(tree)

    def summary(self) -> dict[str, Any]:
        """The overall effects, the splits and the segments, as plain JSON values."""
        return summarize(self.tree, self.model_id)

    def transform(self, data: Any, all_arms: bool = False, **reading: Any) -> Any:
        """The same kind of table, plus `hor_effect` and, for a tree, `hor_segment`.

        `hor_effect` is the best arm's. `all_arms` adds `hor_effect_ARM` for every treated arm.
        A path gives a pandas DataFrame, or a Spark one if the file is large or remote. `reading`
        takes the options encoding, decimal and date_format.
        """
        from hor_spark.apply.score import transform

        return transform(self.tree, data, all_arms, ReadOptions.parse(reading))

    def segments(self) -> "pandas.DataFrame":
        """One row per segment and treated arm, with the segment's decision."""
        import pandas

        return pandas.DataFrame(segment_rows(self.summary()))

    def evaluate(self, data: Any, **options: Any) -> "Evaluation":
        """Drift, the Qini curve and the policy's value on new data.

        Columns and beliefs are the fit's, unless `options` name others.
        """
        from hor_spark.apply.evaluate import evaluate

        return Evaluation(evaluate(self.tree, self.model_id, data, options))

    def plot(self, kind: str = "segments") -> "Plot":
        """A Matplotlib figure: "segments", "gamma", "calibration" or "importances"."""
        from hor_spark.report.plots import plot

        return plot(self.summary(), kind)

    def to_sql(self, dialect: str = "spark") -> str:
        """An expression that gives each row's segment id: "spark", "postgresql" or "duckdb"."""
        return segment_sql(self.tree, dialect)

    def _repr_html_(self) -> str:
        from hor_spark.report.html import render_html

        return render_html(self.tree, self.model_id, whole=False)

    def to_json(self) -> str:
        return storage.dumps(self.tree, self.model_id)

    def to_html(self) -> str:
        from hor_spark.report.html import render_html

        return render_html(self.tree, self.model_id)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one JSON file, or as `model.json` if `path` is a folder."""
        runs.write_model(path, self.to_json())

    def __str__(self) -> str:
        from hor_spark.report.text import render_text

        return render_text(self.tree, self.model_id)


class TreeModel(Model):
    def plan_audit(
        self, ratio: float, share: float | Sequence[float] | None = None
    ) -> list[dict[str, Any]]:
        """For each open split, the unbought rows to audit to find odds ratios `ratio` apart.

        The power is 80%. `share` is the discounted share of unbought rows, or each child's.
        """
        return plan_audit(
            self.tree, ratio, [share] if isinstance(share, int | float) else share or ()
        )

    def draw_audit(self, data: Any, rows: int, seed: int = 0) -> Any:
        """A pandas DataFrame with that many random unbought rows of `data`, to look up."""
        from hor_spark.apply.audit_sample import draw_audit

        return draw_audit(self.tree, data, rows, seed).to_pandas()

    def __repr__(self) -> str:
        return f"<TreeModel {self.model_id}: {len(self.tree.segment_ids())} segments>"


class ForestModel(Model):
    tree: Forest

    def to_sql(self, dialect: str = "spark") -> str:
        raise InputError("A forest has no segments to write as SQL. Use transform, or fit a tree.")

    def __repr__(self) -> str:
        return f"<ForestModel {self.model_id}: {len(self.tree.trees)} trees>"


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model's JSON file, or the output folder of `fit` or `run`."""
    file = runs.model_file(path)
    return from_json(runs.read_model(file), str(file))


def from_json(text: bytes, source: str) -> Model:
    tree, identity = storage.loads(text, source)
    model = (ForestModel if isinstance(tree, Forest) else TreeModel)(tree, identity)
    try:
        json.dumps(model.summary(), allow_nan=False)
    except (LookupError, TypeError, ValueError, ArithmeticError, AssertionError) as error:
        raise InputError(f"{source} is damaged: its parts do not fit ({error!r}).") from None
    return model
