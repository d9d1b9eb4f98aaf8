"""Evaluating a model on new data: drift tests, Qini curves and the value of its policy."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from hor_spark.apply.drift import Dated, drifts
from hor_spark.apply.new_data import NewRows, open_new_table
from hor_spark.apply.targeting import targeting
from hor_spark.designs.stored import assumption
from hor_spark.estimation.inference import Estimates
from hor_spark.io.tables.opening import Data
from hor_spark.model.amounts import amounts_in, columns_of
from hor_spark.model.conditions import rule_text
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.progress import step
from hor_spark.report.evaluation import Evaluated, EvaluatedSegment
from hor_spark.report.summary import EffectSummary
from hor_spark.report.wording import all_notes, sentence
from hor_spark.stats import cells as tables
from hor_spark.tree.growing import GrowingTrees


def evaluate(
    model: FittedModel, model_id: str, data: Data, changes: Mapping[str, object]
) -> Evaluated:
    """Return how the model does on `data`. `changes` are options that differ from the fit's."""
    amounts = amounts_in(model.options) if model.reports.money else {}
    with open_new_table(model, data, changes, amounts) as new_table:
        columns = {name for amount in amounts.values() for name in columns_of(amount)}
        missing_columns = sorted(columns - set(new_table.source.schema.names))
        if not missing_columns or new_table.new_options.needed_amounts:
            return new_table.on_rows(partial(_evaluate_rows, model, model_id), amounts or None)
        evaluation = new_table.on_rows(partial(_evaluate_rows, model, model_id))
    note = sentence(Diagnostic("valued_at_mean_prices", {"columns": missing_columns}))
    return replace(evaluation, notes=(*evaluation.notes, note))


@step("Evaluating the model")
def _evaluate_rows(model: FittedModel, model_id: str, new_rows: NewRows) -> Evaluated:
    """Estimate the model's segments again in the new rows, and test its drift and its targeting."""
    encoding, estimator = new_rows
    growing = GrowingTrees.of(model, estimator.rows.features)
    estimates = estimator.estimate(growing)
    segments = _segments(model, new_rows, growing, estimates)
    verdicts = [e.drift for segment in segments for e in segment.effects if e.drift is not None]
    left_out = {}
    if not verdicts:
        left_out["drift"] = "no segment has an estimate from both times to compare"
    targeting_result = targeting(model, new_rows)
    return Evaluated(
        model_id=model_id,
        rows=new_rows.estimator.rows.total,
        effect=new_rows.estimator.options.effect,
        forest=isinstance(model, Forest),
        unbought=encoding.design.name,
        assumption=assumption(encoding.stored_options()),
        overall=tuple(map(EffectSummary.of, estimates[growing.roots[0]].effects)),
        segments=segments,
        drift=any(verdicts) if verdicts else None,
        qini=targeting_result.qini,
        policy=targeting_result.policy,
        left_out=left_out | targeting_result.left_out,
        notes=all_notes(estimator.diagnostics.noted),
        instrument=estimator.diagnostics.reports.instrument,
        exposure=new_rows.estimator.options.exposure,
        outcome=new_rows.estimator.options.outcome,
        goal=new_rows.estimator.options.goal,
    )


def _segments(
    model: FittedModel, new_rows: NewRows, growing: GrowingTrees, estimates: Estimates
) -> tuple[EvaluatedSegment, ...]:
    """Return each segment's effects in the new rows, beside the fitted ones and a test of drift."""
    nodes, ids, paths = growing.nodes(0), model.segment_ids(), dict(model.walk())
    pairs = [
        (
            Dated(model.nodes[index].effects[arm], model.nodes[index].variance(arm)),
            Dated(
                estimates[nodes[index]].effects[arm], estimates[nodes[index]].covariance[arm, arm]
            ),
        )
        for index in ids
        for arm in range(len(model.arms) - 1)
    ]
    references = model.options["reference"], new_rows.estimator.options.reference
    stated_ranges = all(
        reference != "paper"
        for (effect, _), reference in zip(pairs[0], references, strict=True)
        if effect.range
    )
    selected = len(ids) > 1 and model.interval_kind == "in-sample"
    comparisons = iter(drifts(pairs, model.effect, selected, stated_ranges))
    return tuple(
        EvaluatedSegment(
            id=segment,
            rule=rule_text(model, paths[index]),
            rows=round(float(tables.rows(estimates[nodes[index]].cells))),
            effects=tuple(next(comparisons) for _ in model.arms[1:]),
        )
        for index, segment in ids.items()
    )
