"""What users hold after a fit: a tree or a forest, and its evaluation on new data."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hor_spark.errors import InputError
from hor_spark.io.storage import runs
from hor_spark.model import storage
from hor_spark.model.conditions import with_short_cuts
from hor_spark.model.forest import Forest
from hor_spark.model.records import as_plain, from_plain
from hor_spark.model.tree import FittedModel
from hor_spark.options import ReadOptions
from hor_spark.policy.audit_plan import plan_audit
from hor_spark.policy.budget import Allocation
from hor_spark.policy.experiments import plan_experiment
from hor_spark.report.csv import segment_rows
from hor_spark.report.evaluation import read_evaluation
from hor_spark.report.summarizing import summarize

if TYPE_CHECKING:
    import pandas

    from hor_spark.apply.policy_request import PolicyRequest
    from hor_spark.policy.offer_rule import OfferRule
    from hor_spark.report.plots import Plot
    from hor_spark.stats.cells import Array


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


class Policy(dict[str, Any]):
    """Whom to offer what within a budget: a dict of plain JSON values that also prints and plots.

    `Model.policy` returns one. Its main keys are `segments`, `total` and `curve`. `in_sample` says
    whether the gains are from the rows that the model was fitted to.

    Args:
        values: As for any dict. A policy that was stored as JSON prints and plots again.

    Example:
        >>> policy = model.policy(budget=500, price=10, contact_cost=0.1)
        >>> [(segment["rule"], segment["arm"]) for segment in policy["segments"]]
        [('age <= 39', '1'), ('age > 39', None)]
    """

    _source: "tuple[PolicyRequest, OfferRule] | None" = None

    def _made_from(self) -> "tuple[PolicyRequest, OfferRule]":
        if self._source is None:
            raise InputError("Only the policy that a model gave can score rows, and no copy of it.")
        return self._source

    def transform(self, data: Any, **reading: Any) -> Any:
        """Give rows their offers.

        Args:
            data: A table or path, as for `Model.transform`.
            **reading: How a file is read: `encoding`, `decimal`, `date_format`, `columns`, `sheet`.

        Returns:
            The scored table, plus `hor_offer` (the offer, or null), `hor_rank` (1 is first) and
            `hor_control` (chosen, and held back). Depths add `hor_discount` and `hor_price`, and
            arms a 0/1 column `hor_offer_ARM` each.

        Example:
            >>> policy = model.policy(price=10, contact_cost=0.1)
            >>> policy.transform(rows).sort_values("hor_rank").hor_offer.iloc[0]
            '1'
        """
        from hor_spark.apply.added_columns import RequestedColumns
        from hor_spark.apply.score import transform

        request, rule = self._made_from()
        wanted = RequestedColumns(offers=rule)
        return transform(request.model, data, wanted, ReadOptions.parse(reading))

    def price_list(
        self, data: Any, by: str | Sequence[str] = "product", **reading: Any
    ) -> "pandas.DataFrame":
        """Give each product one discount, within this policy's budget and limits.

        Args:
            data: A table or path with the features, and each row's price and cost.
            by: The columns that name a product, or any other group that gets one price.
            **reading: How a file is read: `encoding`, `decimal`, `date_format`, `columns`, `sheet`.

        Returns:
            A pandas DataFrame with a row for each value of `by`: its `regular_price`, `discount`,
            `new_price`, `markdown_cost`, `net_gain` with `net_gain_low` and `net_gain_high`, and
            its `advice` in words.

        Example:
            >>> depths = HORTree(effect="slope", treatment="off", outcome="bought", features="age")
            >>> sales = rows.assign(off=rows.mailed * 0.1, product=rows.age // 40)
            >>> policy = depths.fit(sales).policy(price=10, margin=0.6)
            >>> policy.price_list(sales, by="product").discount.tolist()
            [0.1, 0.0]
        """
        from hor_spark.apply.depth_policy import price_list

        request = self._made_from()[0]
        request = replace(request, given=request.given | ReadOptions.parse(reading).stated())
        return price_list(request, data, by).rows.to_pandas()

    def to_sql(self, dialect: str = "spark", column: str = "hor_offer") -> str:
        """Write one of the columns of `transform` as SQL.

        Args:
            dialect: "spark", "postgresql" or "duckdb".
            column: Such as "hor_offer", "hor_rank", "hor_control" or "hor_discount".

        Returns:
            An expression that gives each row that column, as `transform` does.

        Example:
            >>> offer = model.policy(price=10, contact_cost=0.1).to_sql("duckdb")
            >>> query = f"SELECT *, {offer} AS offer FROM customers"
        """
        from hor_spark.apply.added_columns import offer_column_sql

        request, rule = self._made_from()
        return offer_column_sql(request.model, rule, column, dialect)

    def plot(self) -> "Plot":
        """Draw the gain against the budget.

        Returns:
            A Matplotlib figure, which shows itself in a notebook.

        Example:
            >>> model.policy(price=10, contact_cost=0.1).plot().savefig("budget.png")
        """
        from hor_spark.report.plots import drawn
        from hor_spark.report.policy_text import budget_drawing

        return drawn(budget_drawing(from_plain(Allocation, self)))

    def __str__(self) -> str:
        from hor_spark.report.text import as_plain_text, policy_parts

        return as_plain_text(policy_parts(from_plain(Allocation, self)))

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

    def __init__(self, tree: FittedModel, model_id: str | None = None) -> None:
        self.tree = tree
        self.model_id = model_id or storage.model_id(tree)

    def summary(self) -> dict[str, Any]:
        """Return the model's estimates, splits, decisions and notes.

        Returns:
            A new dict of plain JSON values. Its main keys are `overall`, `splits`, `segments`,
            `assumption` and `notes`; docs/reference.md lists them all.

        Example:
            >>> [segment["rule"] for segment in model.summary()["segments"]]
            ['age <= 39', 'age > 39']
        """
        return as_plain(summarize(self.tree, self.model_id))

    def transform(
        self,
        data: Any,
        all_arms: bool = False,
        intervals: bool = False,
        actions: bool = False,
        **reading: Any,
    ) -> Any:
        """Score rows.

        Args:
            data: A Spark, pandas or Polars DataFrame, an Arrow table or a path, with the features
                that the model splits on.
            all_arms: Also add `hor_effect_ARM` for every treated arm.
            intervals: Also add `hor_effect_low` and `hor_effect_high`: the 95% interval of a row's
                effect in a forest, or its segment's interval or range in a tree.
            actions: Also add `hor_action`, the `hor_arm` that it is about, and that arm's gain per
                row: `hor_gain`, `hor_gain_low` and `hor_gain_high`. Depths with costs add the best
                one as `hor_discount`. Where a check withholds the action, `hor_reason` says why.
            **reading: How a file is read: `encoding`, `decimal`, `date_format`, `columns`, `sheet`.

        Returns:
            The same kind of table, plus `hor_effect` and, for a tree, `hor_segment`. `hor_effect`
            is the best arm's; with prices or actions, that is the action's arm. It is null where
            only a range is known. A path gives a pandas DataFrame, or a Spark one if the file is
            remote or its rows do not fit in memory.

        Example:
            >>> list(model.transform(rows[["age"]]))
            ['age', 'hor_segment', 'hor_effect']
        """
        from hor_spark.apply.added_columns import RequestedColumns
        from hor_spark.apply.score import transform

        wanted = RequestedColumns(all_arms, intervals, actions)
        return transform(self.tree, data, wanted, ReadOptions.parse(reading))

    def predict(self, X: Any, all_arms: bool = False) -> "Array":
        """Give each row's effect, as scikit-learn's and causalml's models do.

        Args:
            X: A table in memory or a small file, or an array with the fit's features in order.
            all_arms: Give a column for each treated arm.

        Returns:
            A NumPy array of `transform`'s `hor_effect`. It is on the fit's scale, by default that
            of odds ratios, and NaN where only a range is known.

        Example:
            >>> model.predict([[25], [60]]).round().tolist()
            [2.0, 1.0]
        """
        from hor_spark.apply.predicting import predict

        return predict(self.tree, X, all_arms)

    def score(self, X: Any, *arrays: Any, treatment: Any = None, y: Any = None) -> float:
        """Measure how well the model ranks new rows. More is better, and 0 is chance.

        Args:
            X: A table or path as for `evaluate`, or the features alone.
            *arrays: `treatment` and `y` by position, or `y` alone.
            treatment: Each row's treatment, if `X` lacks it.
            y: Each row's outcome, if `X` lacks it.

        Returns:
            The Qini area, as the mean over the treated arms. Rows are ranked by the outcomes that
            the model expects a treatment to add, where `evaluate` ranks them by its own effect.

        Example:
            >>> model.score(rows) > 0
            True
        """
        from hor_spark.apply.predicting import qini_score
        from hor_spark.io.tables.arrays import given_apart

        return qini_score(self.tree, X, given_apart(arrays, treatment, y))

    def segments(self) -> "pandas.DataFrame":
        """List the segments with their effects and decisions, as segments.csv does.

        Returns:
            A pandas DataFrame with one row per segment and treated arm, each with that arm's own
            decision. `offer` marks the rows to act on. A forest has the one segment "everybody".

        Example:
            >>> model.segments().set_index("rule").decision["age <= 39"]
            'treat'
        """
        import pandas

        return pandas.DataFrame(segment_rows(self.tree, self.model_id))

    def evaluate(self, data: Any, **options: Any) -> Evaluation:
        """Check the model on new data: drift, the Qini curve and the value of its decisions.

        Args:
            data: A table or path with the features, the treatment and the outcome.
            **options: Those of a fit that describe a table, such as `treatment` or `cluster`.
                Columns and design parameters that are not named are the fit's.

        Returns:
            A dict that also prints and plots.

        Example:
            >>> found = model.evaluate(rows.rename(columns={"mailed": "sent"}), treatment="sent")
            >>> found["policy"]["against_nobody"]["ci_low"] > 0
            True
        """
        from hor_spark.apply.evaluate import evaluate

        return Evaluation(as_plain(evaluate(self.tree, self.model_id, data, options)))

    def policy(
        self,
        data: Any = None,
        budget: float | None = None,
        max_discount: float | None = None,
        control_share: float = 0,
        **prices: Any,
    ) -> Policy:
        """Choose the offers, or the depths of discount, that gain most within a budget.

        Args:
            data: New rows. With treatments and outcomes they give an honest valuation, and with
                features alone the rows to choose among. Without it, the figures are in-sample.
            budget: The most to spend on discounts and contacts, over all the rows.
            max_discount: For a slope or an elasticity, the deepest discount, such as 0.2.
            control_share: The share of the chosen rows to hold back as a random control group.
            **prices: `price`, `paid_price`, `unit_cost` or `margin`, and `contact_cost` in place
                of the fit's, where its estimates still hold. Also `currency`, the `id` and `seed`
                by which rows are drawn, and with `data` the options of `evaluate`.

        Returns:
            A dict that also prints and plots, and gives rows their offers.

        Example:
            >>> model.policy(budget=500, price=10, contact_cost=0.1)["total"]["rows"]
            5000
        """
        from hor_spark.apply.policy import allocate
        from hor_spark.apply.policy_request import PolicyRequest

        limits = budget, max_discount, control_share
        request = PolicyRequest.of(self.tree, self.model_id, data is not None, limits, prices)
        allocation, rule = allocate(request, data)
        policy = Policy(as_plain(allocation))
        policy._source = request, rule
        return policy

    def plan_experiment(self, power: float = 0.8) -> list[dict[str, Any]]:
        """Compute the size of an experiment that would settle each "cannot tell" segment.

        Args:
            power: The chance of a clear answer, if the segment's estimate is the true effect.

        Returns:
            A dict for each such segment, with `id`, `rule`, `rows_per_arm`, the `arm` to set
            against the control, and the `assumed_gain` per row.

        Example:
            >>> [plan["rule"] for plan in model.plan_experiment()]
            ['age > 39']
        """
        return [as_plain(plan) for plan in plan_experiment(self.tree, power)]

    def plot(self, kind: str = "segments") -> "Plot":
        """Draw the model.

        Args:
            kind: "segments" for the effects, "advice" for the gains against break-even, and with
                costs "budget"; with a market "net"; for a robust tree also "gamma" and
                "calibration"; for a forest "importances"; with witnesses "readings" and "start";
                and for a slope or an elasticity "response".

        Returns:
            A Matplotlib figure, which shows itself in a notebook.

        Example:
            >>> model.plot("segments").savefig("segments.png")
        """
        from hor_spark.report.plots import plot_of_model

        return plot_of_model(summarize(with_short_cuts(self.tree), self.model_id), kind)

    def to_sql(self, dialect: str = "spark", column: str = "hor_segment") -> str:
        """Write the tree as SQL.

        Args:
            dialect: "spark", "postgresql" or "duckdb".
            column: Any that `transform` adds, such as "hor_action" or "hor_arm".

        Returns:
            A `CASE` expression that gives each row that column, as `transform` does.

        Example:
            >>> query = f"SELECT *, {model.to_sql('duckdb')} AS segment FROM customers"
        """
        from hor_spark.apply.added_columns import column_sql

        return column_sql(self.tree, column, dialect)

    def to_json(self) -> str:
        """Write the model as versioned JSON.

        Returns:
            The text that `save` stores and `load` opens.

        Example:
            >>> json.loads(model.to_json())["kind"]
            'tree'
        """
        return storage.dumps(self.tree, self.model_id)

    def to_text(self, details: bool = False) -> str:
        """Write the report as the terminal shows it. `print(model)` gives the short form.

        Args:
            details: Add the estimates, the tree and the tests to the advice and the segments.

        Returns:
            Plain text, 100 columns wide.

        Example:
            >>> "odds ratio" in model.to_text(details=True)
            True
        """
        from hor_spark.report.text import render_text

        return render_text(self.tree, self.model_id, details)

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
        return self.to_text()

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

    def draw_audit(self, data: Any, rows: int, seed: int = 0) -> Any:
        """Draw the unbought rows to look up. The fit must have had `id`.

        Args:
            data: The table that the model was fitted to.
            rows: How many to draw.
            seed: The random seed. A different seed gives a different sample.

        Returns:
            A pandas DataFrame with the rows' ids, and an empty treatment column to fill in. For
            a Polars table it is a Polars one.

        Example:
            >>> columns = dict(treatment="mailed", outcome="bought", features=["age"], id="row")
            >>> RobustHORTree(**columns).fit(logs).draw_audit(logs, rows=500).shape
            (500, 2)
        """
        from hor_spark.apply.audit_sample import draw_audit
        from hor_spark.io.tables.opening import is_polars
        from hor_spark.io.tables.pandas_polars import as_polars

        drawn = draw_audit(self.tree, data, rows, seed)
        return as_polars(drawn) if is_polars(data) else drawn.to_pandas()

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

    def to_sql(self, dialect: str = "spark", column: str = "hor_segment") -> str:
        """Refuse: a forest has no segments to write as SQL.

        Args:
            dialect: Not used.
            column: Not used.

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


def model_of(tree: FittedModel, model_id: str | None = None) -> Model:
    """Wrap a fitted tree in a `TreeModel`, or a fitted forest in a `ForestModel`."""
    return (ForestModel if isinstance(tree, Forest) else TreeModel)(tree, model_id)


def from_json(text: bytes, source: str) -> Model:
    """Return the model stored in this JSON. `source` names the file in error messages.

    The summary is built once here, so that a damaged model fails on loading and not later.
    """
    model = model_of(*storage.loads(text, source))
    try:
        json.dumps(model.summary(), allow_nan=False)
    except (LookupError, TypeError, ValueError, ArithmeticError, AssertionError) as error:
        raise InputError(f"{source} is damaged: its parts do not fit ({error!r}).") from None
    return model
