"""One fit, from top to bottom: encode, learn nuisances, grow, estimate, value, build the model.

Every effect and design takes these steps. The design says how rows are coded and supplies an
estimator, which says what the grower counts and how a node is estimated.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar

from hor_spark.designs.balance import check_balance
from hor_spark.designs.base import WeakInstrument
from hor_spark.designs.columns import feature_kinds, request_for, with_recorded_roles
from hor_spark.designs.encoding import Encoding, encode, take_profile
from hor_spark.designs.options import without_instrument
from hor_spark.engine.base import Source
from hor_spark.estimation.estimator import Estimator, Problem, Search, node_tables
from hor_spark.estimation.export import export_nodes
from hor_spark.estimation.inference import Estimates
from hor_spark.estimation.money.missing_amounts import with_row_amounts
from hor_spark.estimation.rows import PackedRows
from hor_spark.fit.features import bin_features
from hor_spark.fit.forest import as_forest, grow_forest
from hor_spark.fit.hints import look_inside_segments
from hor_spark.fit.out_of_bag import check_ranking
from hor_spark.fit.packing import Staged, check_holdout, stage
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.model.diagnostics import Diagnostic, Diagnostics
from hor_spark.model.reports import InstrumentReport
from hor_spark.model.roles import recorded_roles
from hor_spark.model.tree import FittedModel, Tree
from hor_spark.nuisance.overlap import check_weights
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.report.wording import announce, weak_instrument
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.stability import stability

Result = TypeVar("Result")


def fit_table(data: Data, options: FitOptions, offered: Collection[str]) -> FittedModel:
    """Fit a tree to the table, or a forest if the option `trees` is set.

    If neither the options nor the table's metadata name a design, it is inferred from the treatment
    column, among the `offered` ones.
    """
    with open_source(data, options.engine, request_for(options)) as source:
        options = with_recorded_roles(options, recorded_roles(source.schema), source.schema.names)
        return with_fallback(partial(_fit, source, offered), source, options)


def _fit(
    source: Source, offered: Collection[str], options: FitOptions, diagnostics: Diagnostics
) -> FittedModel:
    # 1. Encode. One pass profiles the treatments and outcomes, which settles the design, the arms
    # and the equation. Another reads the rows into blocks, with each feature's values as bins.
    kinds = feature_kinds(options, source.schema)
    encoding = encode(take_profile(source, options), options, offered, diagnostics)
    with stage(source, encoding, diagnostics, sketched=kinds) as staged:
        rows = staged.pack(bin_features(kinds, staged.sketches, options, diagnostics))
        check_holdout(rows, options, diagnostics)

        # 2. Learn nuisances: propensities, missing prices, fixed effects, the instrument.
        estimator = learn_nuisances(staged, rows, with_money=bool(options.amounts or options.trees))

        # 3. Grow. A forest has many trees and no segments, so the next steps see only its root.
        if options.trees:
            forest, search, growing = grow_forest(estimator), None, GrowingTrees(1)
        else:
            search = estimator.search()
            forest, growing = None, _grow_tree(search, estimator)
        check_balance(encoding.design, estimator, growing.root_counts)

        # 4. Estimate each node's effects, with their covariance and intervals.
        with step("Estimating effects"):
            estimates = estimator.estimate(growing, search)

        # 5. Value the arms in money, where rows have prices.
        estimates = estimator.with_money(growing, estimates)
        estimator.check([estimates[node] for node in (growing.roots[0], *growing.leaves(0))])

        # 6. Build the model, and run the checks that need it.
        model: FittedModel = _as_tree(encoding, estimator, growing, estimates)
        if forest:
            model = as_forest(model, forest, estimator)
            check_ranking(model, estimator)
        else:
            look_inside_segments(model, growing, estimator)
        return replace(model, diagnostics=tuple(diagnostics.noted), reports=diagnostics.reports)


def learn_nuisances(staged: Staged, rows: PackedRows, with_money: bool) -> Estimator:
    """Fit the nuisance models, write their results into the blocks, and return the estimator.

    The results are propensity weights if there are confounders, each row's amounts of money if
    `with_money`, and the columns that the design adds.
    """
    encoding, diagnostics = staged.encoding, staged.diagnostics
    options, design = encoding.options, encoding.design
    if options.confounders:
        with step("Learning propensity weights"):
            from hor_spark.nuisance.weighting import weigh  # scikit-learn is slow to import

            weights = weigh(rows.all, staged.confounders, len(rows.features), rows.arms, rows.seed)
        check_weights(weights, diagnostics)
    if with_money:
        origin = encoding.coding.origin
        rows = with_row_amounts(rows, options, origin, design.hides_treatments, diagnostics)
    problem = Problem(
        rows=rows, equation=encoding.equation, options=options, diagnostics=diagnostics
    )
    return design.prepare(problem, staged.source)


def _grow_tree(search: Search, estimator: Estimator) -> GrowingTrees:
    """Grow the tree as tree 0, together with the bootstrap trees that `stability` asks for."""
    return grow(
        estimator.rows.features,
        search.counts,
        search.rule,
        search.pruner,
        trees=1 + estimator.options.stability,
        split_test=search.split_test,
        on_level=search.on_level,
    )


def _as_tree(
    encoding: Encoding, estimator: Estimator, growing: GrowingTrees, estimates: Estimates
) -> Tree:
    """Build the fitted `Tree` from the grown nodes and their estimates."""
    rows, reports = estimator.rows, estimator.diagnostics.reports
    all_rows = node_tables(growing, rows.all.of_rows()) if rows.has_holdout else None
    stabilities = stability(growing, rows.features) if estimator.options.stability else None
    return Tree(
        options=encoding.stored_options(),
        arms=rows.arms,
        features=rows.features,
        nodes=export_nodes(growing, rows.features, estimates, all_rows, stabilities),
        left_out=encoding.left_out,
        reports=reports,
        prices_by_row=bool(reports.money) and estimator.can_value,
    )


def with_fallback(
    work: Callable[[FitOptions, Diagnostics], Result], source: Source, options: FitOptions
) -> Result:
    """Return `work(options, diagnostics)`, retrying without the instrument if that is weak.

    The retry uses the design "ambiguous", and its diagnostics say why.
    """
    try:
        return work(options, _recorded_in(source, Diagnostics(announce)))
    except WeakInstrument as weak:
        strength, coverage = weak.strength, weak.coverage
    design, diagnostics = str(options.unbought), Diagnostics(announce)
    reason = weak_instrument(design, strength, coverage)
    options = without_instrument(options, reason)
    diagnostics.add("weak_instrument", design=design, strength=strength, coverage=coverage)
    diagnostics.report(
        instrument=InstrumentReport(
            usable=False, strength=strength, coverage=coverage, reason=reason
        )
    )
    return work(options, _recorded_in(source, diagnostics))


def _recorded_in(source: Source, diagnostics: Diagnostics) -> Diagnostics:
    """Copy a visit table's recorded funnel and notes into the diagnostics, and return those.

    The notes are not logged again: that happened when the table was made.
    """
    if roles := recorded_roles(source.schema):
        diagnostics.report(funnel=roles.funnel)
        poor_joins = len(roles.funnel.poor_joins or ()) if roles.funnel else 0  # the first notes
        diagnostics.noted += [
            Diagnostic("poor_join" if index < poor_joins else "worded_note", {"text": note})
            for index, note in enumerate(roles.notes)
        ]
    return diagnostics
