"""One evaluation, from top to bottom: a model and new data to drift, Qini curves and a value."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from hor_spark.apply.drift import drifts
from hor_spark.apply.new_data import NewData
from hor_spark.apply.score import check_features, wants_type
from hor_spark.apply.targeting import targeting
from hor_spark.engine.base import Source
from hor_spark.engine.census import Census
from hor_spark.errors import InputError, listing
from hor_spark.fit.columns import feature_kinds, request_for, with_evidence_columns
from hor_spark.fit.design import read_design, take_census
from hor_spark.fit.method import after_declining, assemble, assumption
from hor_spark.fit.rows import Prepared, staged
from hor_spark.model.bins import Feature
from hor_spark.model.conditions import rule_text
from hor_spark.model.diagnostics import Remarks
from hor_spark.model.forest import Forest
from hor_spark.model.tree import Tree
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.report.evaluation import Evaluated, EvaluatedSegment
from hor_spark.report.summary import EffectSummary
from hor_spark.stats import cells as tables
from hor_spark.tables.opening import Data, open_source
from hor_spark.tree.freezing import Findings
from hor_spark.tree.grove import Grove
from hor_spark.unbought.choice import EITHER
from hor_spark.unbought.knowledge import Declined


def evaluate(tree: Tree, model_id: str, data: Data, changes: Mapping[str, object]) -> Evaluated:
    """Return how the model does on `data`. `changes` are options that differ from the fit's."""
    # A forest's trees name features by their place, so it keeps them all.
    features = tree.features if isinstance(tree, Forest) else tuple(tree.used_features())
    new_data = NewData(tree, [feature.name for feature in features], changes)
    options = new_data.stated()
    asked, typed, own = request_for(options), wants_type(tree), new_data.own_columns()
    request = replace(
        asked, wants_type=lambda name: (asked.wants_type(name) or name in own) and typed(name)
    )
    with open_source(data, options.engine, request) as source:
        check_features(features, source.schema)
        feature_kinds(with_evidence_columns(options, source.schema), source.schema)
        census = take_census(source, options)
        options = with_evidence_columns(new_data.given(census), source.schema)
        evaluated = partial(_on_rows, tree, model_id, features, source, census)
        try:
            return evaluated(options, Remarks())
        except Declined as declined:
            options, why = after_declining(options, declined)
        return evaluated(options, why)


def _on_rows(
    tree: Tree,
    model_id: str,
    features: tuple[Feature, ...],
    source: Source,
    census: Census,
    options: FitOptions,
    so_far: Remarks,
) -> Evaluated:
    design = read_design(census, options, EITHER)
    feature_kinds(options, source.schema)  # the model's beliefs may name further columns
    if design.arms != tree.arms:
        raise InputError(
            f"The model has the arms {listing(tree.arms)}, and this data has "
            f"{listing(design.arms)}."
        )
    with staged(source, design, assemble(options, design), binned=features) as rows:
        prepared = rows.pack().after(so_far)
        with step("Evaluating the model"):
            return _evaluated(tree, model_id, prepared)


def _evaluated(tree: Tree, model_id: str, prepared: Prepared) -> Evaluated:
    method, grove = prepared.method, Grove.of(tree, prepared.rows.features)
    findings = method.knowledge.findings(grove, prepared.rows, method.rule, method.variance)
    segments = _segments(tree, prepared, grove, findings)
    verdicts = [e.drift for segment in segments for e in segment.effects if e.drift is not None]
    left_out = {}
    if not verdicts:
        left_out["drift"] = "no segment has an estimate from both times to compare"
    targeted = targeting(tree, prepared, grove)
    return Evaluated(
        model_id=model_id,
        rows=prepared.rows.total,
        effect=prepared.options.effect,
        forest=isinstance(tree, Forest),
        unbought=method.knowledge.name,
        assumption=assumption(method.stored_options()),
        overall=tuple(map(EffectSummary.of, findings.effects(grove.roots[0]))),
        segments=segments,
        drift=any(verdicts) if verdicts else None,
        qini=targeted.qini,
        policy=targeted.policy,
        left_out=left_out | targeted.left_out,
        notes=prepared.remarks.notes,
        instrument=prepared.remarks.diagnostics.instrument,
        exposure=prepared.options.exposure,
    )


def _segments(
    tree: Tree, prepared: Prepared, grove: Grove, findings: Findings
) -> tuple[EvaluatedSegment, ...]:
    """Return each segment's effects now, beside the fitted ones."""
    nodes, ids, paths = grove.nodes(0), tree.segment_ids(), dict(tree.walk())
    pairs = [
        pair
        for index in ids
        for pair in zip(tree.nodes[index].effects, findings.effects(nodes[index]), strict=True)
    ]
    references = tree.options.get("reference", "paper"), prepared.options.reference
    stated_ranges = all(
        reference != "paper"
        for effect, reference in zip(pairs[0], references, strict=True)
        if effect.range
    )
    selected = len(ids) > 1 and not tree.options.get("holdout")
    compared = iter(drifts(pairs, tree.effect.is_ratio, selected, stated_ranges))
    return tuple(
        EvaluatedSegment(
            id=segment,
            rule=rule_text(tree, paths[index]),
            rows=round(float(tables.rows(findings.cells(nodes[index])))),
            effects=tuple(next(compared) for _ in tree.arms[1:]),
        )
        for index, segment in ids.items()
    )
