"""One evaluation, from a model and new data to plain JSON values."""

from dataclasses import replace
from typing import Any

import numpy as np

from hor_spark.apply.drift import drifts
from hor_spark.apply.new_data import Setup
from hor_spark.apply.score import check_features, wants_type
from hor_spark.apply.targeting import Groups, policy, qini
from hor_spark.decisions import actions as decisions
from hor_spark.engine.ensemble import Ensemble, ForestGroups
from hor_spark.errors import InputError, listing
from hor_spark.fit.columns import request_for
from hor_spark.fit.rows import Prepared, prepared
from hor_spark.fit.tree import estimate_spreads, node_tables
from hor_spark.model.conditions import rule_text
from hor_spark.model.forest import Forest
from hor_spark.model.router import by_bin
from hor_spark.model.tree import Node, Tree
from hor_spark.progress import step
from hor_spark.report.assumptions import assumption
from hor_spark.report.summary import Record, effect_record
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array
from hor_spark.tables.opening import Data, open_source
from hor_spark.tree.freezing import Findings, KnownTreatment
from hor_spark.tree.grove import Grove
from hor_spark.unbought.ambiguous.findings import UnknownTreatment
from hor_spark.unbought.ambiguous.setup import make_adversary

_FOREST_GROUPS = 250
_UNEVEN = (
    "treatment follows the ranking too closely; it needs treated and untreated rows throughout"
)
_UNKNOWN = "it needs the discounts of unbought rows, or an audit of them"


def evaluate(tree: Tree, model_id: str, data: Data, changes: dict[str, Any]) -> Record:
    # A forest's trees name features by their place, so it keeps them all.
    features = tree.features if isinstance(tree, Forest) else tuple(tree.used_features())
    setup = Setup(tree, [feature.name for feature in features], changes)
    options = setup.before_census()
    asked, typed = request_for(options), wants_type(tree)
    request = replace(asked, wants_type=lambda name: asked.wants_type(name) and typed(name))
    with open_source(data, options.engine, request) as source:
        check_features(features, source.schema)
        with prepared(source, options, None, features, setup.after_census) as fit:
            if fit.design.arms != tree.arms:
                raise InputError(
                    f"The model has the arms {listing(tree.arms)}, and this data has "
                    f"{listing(fit.design.arms)}."
                )
            with step("Evaluating the model"):
                return {"model_id": model_id} | _evaluate(tree, fit)


def _evaluate(tree: Tree, fit: Prepared) -> Record:
    grove, left_out = Grove.of(tree, fit.features), {}
    findings, nodes = _findings(fit, grove), grove.nodes(0)
    ids, paths = tree.segment_ids(), dict(tree.walk())
    new = {index: findings.effects(nodes[index]) for index in {0, *ids}}
    pairs = [
        pair for index in ids for pair in zip(tree.nodes[index].effects, new[index], strict=True)
    ]
    selected = len(ids) > 1 and not tree.options.get("holdout")
    ranged = [o for o in (tree.options, fit.record()["options"]) if o["unbought"] == "ambiguous"]
    stated = all(options.get("reference", "paper") != "paper" for options in ranged)
    verdicts = drifts(pairs, fit.rule.effect.is_ratio, selected, stated)
    compared = iter(
        effect_record(now) | {"fitted": effect_record(then)} | verdict
        for (then, now), verdict in zip(pairs, verdicts, strict=True)
    )
    found: Record = {
        "rows": fit.design.rows,
        "effect": fit.options.effect,
        "forest": isinstance(tree, Forest),
        "unbought": fit.design.unbought,
        "assumption": assumption(fit.record()["options"]),
        "overall": [effect_record(effect) for effect in new[0]],
        "segments": [
            {
                "id": segment,
                "rule": rule_text(tree, paths[index]),
                "rows": round(float(tables.rows(findings.cells(nodes[index])))),
                "effects": [next(compared) for _ in tree.arms[1:]],
            }
            for index, segment in ids.items()
        ],
        "drift": any(verdict["drift"] for verdict in verdicts),
        "qini": None,
        "policy": None,
    }
    if all(verdict["drift"] is None for verdict in verdicts):
        found["drift"] = None
        left_out["drift"] = "no segment has an estimate from both times to compare"
    if fit.design.ambiguous:
        left_out |= {"qini": _UNKNOWN, "policy": _UNKNOWN}
    elif fit.design.unbought and fit.options.strata:
        left_out |= dict.fromkeys(("qini", "policy"), "with strata it needs every row's treatment")
    else:
        found |= _forest(tree, fit) if isinstance(tree, Forest) else _tree(tree, fit, grove)
        found["policy"]["basis"] = decisions.basis(tree.nodes[0].effects[0])
        if found["qini"] is None:
            left_out["qini"] = "the model has ranges only, and so ranks no segment above another"
        elif None in found["qini"]:
            found["qini"], left_out["qini"] = None, _UNEVEN
        if found["policy"]["against_nobody"]["estimate"] is None:
            found["policy"], left_out["policy"] = None, "some segments lack the rows of an arm"
    return found | {"left_out": left_out, "notes": fit.notes}


def _findings(fit: Prepared, grove: Grove) -> Findings:
    if fit.design.ambiguous:
        adversary, _ = make_adversary(fit.all_rows, fit.rule, fit.features, fit.design.purchases)
        return UnknownTreatment(adversary, grove, fit.all_rows)
    cells = node_tables(grove, fit.all_rows)
    return KnownTreatment(
        fit.rule.effect, fit.design.arms, cells, estimate_spreads(fit, grove, cells)
    )


def _decided(tree: Tree, node: Node) -> tuple[int, bool, Array]:
    """A node's best arm, whether to treat with it, and what an outcome is worth in each arm."""
    decision = decisions.decide(node, tree.options["effect"] != "difference")
    arm = tree.arms.index(decision["arm"])
    margins = [decisions.margins(effect.prices) for effect in node.effects]
    regular = margins[arm - 1][0]
    # Arms' purchases differ in their mix of products, so each keeps only its relative discount.
    worth = [regular, *(regular * paid / full if full > 0 else paid for full, paid in margins)]
    return arm, decision["action"] == decisions.TREAT, np.array(worth)


def _tree(tree: Tree, fit: Prepared, grove: Grove) -> Record:
    router, nodes, effects = grove.router(), grove.nodes(0), tree.segment_effects()
    leaves = np.array([nodes[index].id for index in tree.segment_ids()])
    curves = []
    for arm, own in enumerate(np.nan_to_num(effects, nan=-np.inf).T, 1):
        tied = [leaves[own == value].tolist() for value in np.unique(own)[::-1]]
        curves += (
            []
            if tree.options["unbought"] == "ambiguous"
            else [qini(Groups(fit, router, tied), arm)]
        )
    arms, treats, worth = zip(
        *(_decided(tree, tree.nodes[i]) for i in tree.segment_ids()), strict=True
    )
    groups = Groups(fit, router, leaves[:, None].tolist())
    value = policy(
        groups, np.array(arms) * treats, np.array(worth), _decided(tree, tree.nodes[0])[0]
    )
    return {"qini": curves or None, "policy": value}


def _forest(forest: Forest, fit: Prepared) -> Record:
    ensemble, arms, root = Ensemble.of(forest), len(forest.arms), forest.nodes[0]
    needed = np.array([decisions.threshold(effect, fit.options.effect) for effect in root.effects])
    grouping = ForestGroups(ensemble, ensemble.edges(_FOREST_GROUPS - 2), needed)
    fit.all_rows.blocks.rewrite(grouping)
    curves = []
    for arm in range(1, arms):
        router, leaves = by_bin(arm - 1, _FOREST_GROUPS)
        curves.append(qini(Groups(fit, router, leaves[::-1, None].tolist()), arm))
    router, leaves = by_bin(arms - 1, arms)
    best, _, worth = _decided(forest, root)
    groups = Groups(fit, router, leaves[:, None].tolist())
    return {
        "qini": curves,
        "policy": policy(groups, np.arange(arms), np.tile(worth, (arms, 1)), best),
    }
