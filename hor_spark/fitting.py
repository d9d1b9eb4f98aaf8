"""One fit, from a table on either engine to the fitted tree."""

from functools import partial
from typing import Any

from hor_spark.columns import feature_kinds, with_recorded_roles
from hor_spark.engine.base import Blocks, Source
from hor_spark.engine.binning import fix_bins
from hor_spark.engine.census import CensusTaker
from hor_spark.engine.design import Design, read_design
from hor_spark.engine.histograms import Counter
from hor_spark.engine.staging import UNSCORED, RowStager, pack
from hor_spark.engine.statistics import Statistics, logged_probability
from hor_spark.errors import InputError, listing
from hor_spark.io.roles import recorded_roles
from hor_spark.model.bins import Feature
from hor_spark.model.tree import Node, Tree
from hor_spark.model.values import Kind
from hor_spark.options import FitOptions
from hor_spark.progress import log, step
from hor_spark.robust.findings import UnknownTreatment
from hor_spark.robust.setup import SAMPLE_PURCHASES, describe_scenarios, make_adversary
from hor_spark.stats.effects import OddsRatio
from hor_spark.tree.freezing import KnownTreatment, freeze
from hor_spark.tree.grower import grow
from hor_spark.tree.rule import SplitRule


def refuse_robust_options(options: FitOptions, why: str) -> None:
    stated = [name for name in FitOptions.ROBUST_ONLY if name in options.model_fields_set]
    if stated:
        raise InputError(f"{listing(stated)} can only be set for the robust tree. {why}")


def fit_tree(source: Source, options: FitOptions, robust: bool | None) -> Tree:
    """`robust=None` lets the data decide between the plain and the robust tree."""
    roles = recorded_roles(source.schema)
    options = with_recorded_roles(options, roles, source.schema.names)
    kinds = feature_kinds(options, source.schema)
    assert options.treatment and options.outcome

    with step("Checking treatments and outcomes"):
        taker = CensusTaker(options.treatment, options.outcome, options.count, options.score_column)
        design = read_design(source.summarize(taker.columns, taker), options, robust)
    if not design.ambiguous:
        refuse_robust_options(options, "Here the treatment of unbought rows is known.")
    notes = list(design.notes)

    samples = design.ambiguous and not options.score_column and design.purchases > SAMPLE_PURCHASES
    if samples and not options.id:
        log.warning(
            "The score model's sample follows the rows' positions, so another partitioning "
            "gives a slightly different model. Set id to prevent that."
        )
    stager = RowStager(
        design,
        options.treatment,
        options.outcome,
        kinds,
        count=options.count,
        score=options.score_column,
        key=options.id if samples else None,
    )
    with step("Reading and packing rows"):
        blocks, summaries = source.stage(stager.columns, stager)
    try:
        if UNSCORED in summaries and summaries[UNSCORED].total:
            raise InputError(
                f"score_column {options.score_column!r} is missing on "
                f"{summaries[UNSCORED].total:,} unbought rows. Each of them needs a score."
            )
        features = _fix_features(kinds, summaries, options, notes)
        for note in notes:
            log.warning("%s", note)
        blocks.rewrite(partial(pack, features))
        nodes, diagnostics = _grow(blocks, design, features, options)
    finally:
        blocks.release()

    settings = options.model_dump(mode="json", exclude={"engine"})
    return Tree(
        options=settings | {"unbought": "ambiguous" if design.ambiguous else None},
        arms=design.arms,
        features=features,
        nodes=nodes,
        left_out=design.left_out,
        notes=(*(roles.notes if roles else ()), *notes),
        diagnostics=diagnostics | ({"audit": roles.audit} if roles else {}),
    )


def _fix_features(
    kinds: dict[str, Kind], sketches: dict[str, Any], options: FitOptions, notes: list[str]
) -> tuple[Feature, ...]:
    features = []
    for name, kind in kinds.items():
        found = fix_bins(name, kind, sketches[name], options.max_bins)
        if isinstance(found, str):
            notes.append(f"Left out the feature {name!r}: {found}.")
        else:
            features.append(found)
    if not features:
        notes.append("No usable feature is left, so no split was tried.")
    return tuple(features)


def _grow(
    blocks: Blocks, design: Design, features: tuple[Feature, ...], options: FitOptions
) -> tuple[tuple[Node, ...], dict[str, Any]]:
    rule = SplitRule(OddsRatio(options.continuity), options)
    treated = logged_probability if design.fractional else None
    width = max((feature.size for feature in features), default=1)
    counter = Counter(blocks, Statistics(len(design.arms), design.rows, treated), width)
    if design.ambiguous:
        adversary, score = make_adversary(counter, rule, features, design.purchases)
        tree = grow(features, adversary, rule, adversary)
        nodes = freeze(tree, features, UnknownTreatment(adversary))
        return nodes, {"score_model": score, "scenarios": describe_scenarios(adversary)}
    tree = grow(features, counter, rule)
    if tree.root.cells is None:
        tree.root.cells = counter.tables(tree.router(), [0])[0, 0]
    return freeze(tree, features, KnownTreatment(rule.effect, design.arms)), {}
