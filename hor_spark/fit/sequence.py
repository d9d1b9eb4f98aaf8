"""One fit, from top to bottom: encode, learn nuisances, grow, estimate, value, build the model.

Every effect and design takes these steps. The design says how rows are coded and supplies an
estimator, which says what the grower counts and how a node is estimated. Checks run between
the steps, and one that corrects the answer starts them again: see `attempts.py`.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from hor_spark.checks.catalog import ON_MODEL, ON_ROWS, run_checks
from hor_spark.checks.facts import ModelFacts, RowFacts, TableFacts
from hor_spark.checks.low_ends import with_low_ends_near_changes
from hor_spark.checks.unadjusted import (
    adjusted_features,
    with_plain_estimates,
    with_unadjusted_means,
    without_splits_on,
)
from hor_spark.checks.withholding import with_actions_withheld
from hor_spark.designs.attempt import Attempt
from hor_spark.designs.base import WeakInstrument
from hor_spark.designs.columns import feature_kinds, request_for, with_recorded_roles
from hor_spark.designs.encoding import Encoding, encode, take_profile
from hor_spark.errors import InputError
from hor_spark.estimation.estimator import Estimator, Problem, Search, node_tables
from hor_spark.estimation.export import export_nodes
from hor_spark.estimation.inference import Estimates
from hor_spark.estimation.money.missing_amounts import with_row_amounts
from hor_spark.estimation.money.siblings import with_sibling_purchases
from hor_spark.estimation.rows import PackedRows
from hor_spark.fit.adjustment import with_outcome_model
from hor_spark.fit.attempts import checked_encoding, until_checked
from hor_spark.fit.features import bin_features, values_met
from hor_spark.fit.forest import as_forest, grow_forest
from hor_spark.fit.margins import note_mixed_margins, split_by_money
from hor_spark.fit.markets import Markets, panel_of, weekly_beside, with_markets_of_doses
from hor_spark.fit.out_of_bag import check_ranking
from hor_spark.fit.packing import Staged, check_holdout, stage
from hor_spark.fit.selection import with_selection_adjusted
from hor_spark.host.spill import Holds
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.reports import Market, Reports
from hor_spark.model.roles import recorded_roles
from hor_spark.model.scope import Scope
from hor_spark.model.tree import FittedModel, Tree
from hor_spark.model.values import Kind
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.stability import stability


def fit_table(
    data: Data,
    options: FitOptions,
    offered: Collection[str],
    weekly: Data | None = None,
    holds: Holds = "rows",
) -> FittedModel:
    """Fit a tree to the table, or a forest if the option `trees` is set.

    If neither the options nor the table's metadata name a design, it is inferred from the treatment
    column, among the `offered` ones. Visits from receipts need their `weekly` purchases, unless
    those lie in their folder.
    """
    with open_source(data, options.engine, request_for(options), holds) as source:
        roles = recorded_roles(source.schema)
        options = with_recorded_roles(options, roles, source.schema.names)
        if weekly is None and roles and roles.funnel and roles.funnel.receipts:
            weekly = weekly_beside(data)
        work = partial(_fit, feature_kinds(options, source.schema), offered, weekly)
        return until_checked(work, source, Attempt(options))


def _fit(
    kinds: dict[str, Kind], offered: Collection[str], weekly: Data | None, table: TableFacts
) -> FittedModel:
    # 1. Encode. One pass profiles the treatments and outcomes, which settles the design, the arms
    # and the equation. Another reads the rows into blocks, with each feature's values as bins.
    options, diagnostics = table.options, table.diagnostics
    encoded = checked_encoding(table, offered)
    encoding, panel = encoded.encoding, panel_of(encoded)
    with stage(table.source, encoding, diagnostics, sketched=kinds, panel=panel) as staged:
        rows = staged.pack(bin_features(kinds, staged.sketches, options, diagnostics))
        check_holdout(rows, options, diagnostics)

        # 2. Learn nuisances: propensities, missing prices, fixed effects, the instrument, and what
        # outcome to expect of each row.
        with_money = bool(options.amounts or options.trees or encoding.has_market or panel)
        if panel:
            diagnostics.report(market=Market(panel.market, "periods"))
        elif encoding.has_market and options.estimand.dose:
            rows = with_markets_of_doses(rows, options)
            diagnostics.report(market=Market(options.market, "depths"))
        estimator = learn_nuisances(staged, rows, with_money)
        facts: dict[str, Any] = {**vars(table), "profile": encoded.profile, "encoding": encoding}
        run_checks(ON_ROWS, RowFacts(**facts, estimator=estimator))
        estimator = with_outcome_model(staged, estimator)

        # 3. Grow. A forest has many trees and no segments, so the next steps see only its root.
        search: Search | None = None
        if options.trees:
            forest, growing = grow_forest(estimator), GrowingTrees(1)
        else:
            search = estimator.search()
            forest, growing = None, _grow_tree(search, estimator)
            if split_by_money(growing, estimator):
                search = None  # its tables are no longer those of all nodes
        markets = Markets(estimator, panel, weekly, encoding.receipts)
        if markets.split(growing):
            search = None

        # 4. Estimate each node's effects, with their covariance and intervals.
        with step("Estimating effects"):
            estimates = estimator.estimate(growing, search)
            while estimator.drop_blind_leaves(growing, estimates):
                estimates = estimator.estimate(growing)

        # 5. Value the arms in money, where rows have prices, and net of what other sales lose.
        estimates = markets.netted(growing, estimator.with_money(growing, estimates))
        estimator.check([estimates[node] for node in (growing.roots[0], *growing.leaves(0))])

        # 6. Build the model.
        model: FittedModel = _as_tree(encoding, estimator, growing, estimates)
        if forest:
            model = as_forest(model, forest, estimator)
            check_ranking(model, estimator)
        model = with_low_ends_near_changes(_with_findings(model, diagnostics))
        if not forest:
            note_mixed_margins(model, growing, estimator)

        # 7. Check it, and withhold the actions that the checks put in doubt.
        plain, counterparts = _estimated_under(table.attempt.unadjusted, model, table, offered)
        checked = ModelFacts(
            **facts,
            estimator=estimator,
            root_counts=growing.root_counts,
            model=model,
            unadjusted=plain,
            counterparts=counterparts,
        )
        run_checks(ON_MODEL, checked)
        met = {f.name: values_met(f, staged.sketches[f.name]) for f in model.used_features()}
        model = replace(model, scope=Scope(met, table.attempt.no_overlap))

        # 8. Allow for the search that chose the segments, and keep the plain figures beside.
        model = _with_plain(checked, with_selection_adjusted(model), offered)
        return with_actions_withheld(_with_findings(model, diagnostics))


def _with_findings(model: FittedModel, diagnostics: Diagnostics) -> FittedModel:
    return replace(model, diagnostics=tuple(diagnostics.noted), reports=diagnostics.reports)


def _estimated_under(
    attempt: Attempt | None,
    model: FittedModel,
    table: TableFacts,
    offered: Collection[str],
    with_money: bool = True,
) -> tuple[FittedModel | None, dict[int, int]]:
    """Estimate the model's segments again as an earlier try would have, if there was one.

    Returns that model, and for each of the model's nodes its counterpart there.
    """
    if attempt is None:
        return None, {}
    tree, counterparts = without_splits_on(adjusted_features(model), model)
    unheard = Diagnostics(lambda _: None, reports=Reports(funnel=model.reports.funnel))
    encoding = encode(take_profile(table.source, attempt), attempt, offered, unheard)
    with stage(table.source, encoding, unheard, binned=tree.routing_features()) as staged:
        with_money = with_money and bool(attempt.options.amounts or encoding.has_market)
        estimator = learn_nuisances(staged, staged.pack(), with_money)
        growing = GrowingTrees.of(tree, estimator.rows.features)
        estimates = estimator.with_money(growing, estimator.estimate(growing))
    pairs = zip(tree.nodes, growing.nodes(0), strict=True)
    nodes = tuple(replace(node, effects=estimates[grown].effects) for node, grown in pairs)
    return replace(tree, nodes=nodes), counterparts


def _with_plain(checked: ModelFacts, model: FittedModel, offered: Collection[str]) -> FittedModel:
    """Return the model with the estimates that it would have had without any correction."""
    attempt, plain, counterparts = checked.attempt, checked.unadjusted, checked.counterparts
    if plain:
        model = with_unadjusted_means(model, plain, counterparts)
    if attempt.as_given is None:
        return model
    if attempt.as_given is not attempt.unadjusted:
        try:
            plain, counterparts = _estimated_under(
                attempt.as_given, model, checked, offered, with_money=model.effect.is_money
            )
        except (InputError, WeakInstrument):  # only the correction made a fit possible
            plain = None
    return with_plain_estimates(model, plain, counterparts)


def learn_nuisances(staged: Staged, rows: PackedRows, with_money: bool) -> Estimator:
    """Fit the nuisance models, write their results into the blocks, and return the estimator.

    The results are propensity weights if there are confounders, each row's and its siblings' money
    if `with_money`, and the columns that the design adds.
    """
    encoding, diagnostics = staged.encoding, staged.diagnostics
    options, design = encoding.options, encoding.design
    if options.weighted_confounders:
        with step("Learning propensity weights"):
            from hor_spark.nuisance.weighting import weigh  # scikit-learn is slow to import

            columns = staged.confounders, len(rows.features)
            weights, no_overlap = weigh(rows.all, *columns, rows.arms, rows.seed)
        diagnostics.report(weights=weights)
        rows = replace(rows, no_overlap=no_overlap)
    if with_money or (options.estimand.fits_rates and options.estimand.is_amount_per_row):
        origin = encoding.coding.origin
        rows = with_row_amounts(rows, options, origin, design.hides_treatments, diagnostics)
    if rows.money and encoding.has_market:
        with step("Adding up competing products"):
            pricing = pricing_under(vars(options), rows.arms)
            rows = with_sibling_purchases(rows, pricing, options.estimand.is_money)
        diagnostics.report(market=Market(options.market))
    problem = Problem(
        rows=rows,
        equation=encoding.equation,
        options=options,
        diagnostics=diagnostics,
        near_changes=encoding.attempt.near_changes,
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
        nodes=export_nodes(
            growing, rows.features, estimates, estimator.options, all_rows, stabilities
        ),
        left_out=encoding.left_out,
        reports=reports,
        prices_by_row=bool(reports.money or reports.market) and estimator.can_value,
        turned_off=encoding.options.turned_off,
        allows_for_search=encoding.options.corrected,
    )
