"""Checks that a gain is net. Where it is only an upper bound, nothing but "do not treat" stands."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.checks import names
from hor_spark.checks.facts import Finding, ModelFacts, RowFacts, TableFacts, noted, withheld
from hor_spark.checks.withholding import shown_nodes
from hor_spark.designs.columns import may_have_market
from hor_spark.engine.block import Block
from hor_spark.estimation.market.receipts import (
    BORROWING_GOES_ON,
    DEMAND_LEADS,
    NO_MARKET,
    SHORT_RECEIPTS,
    WEAK_RECEIPTS,
)
from hor_spark.model.tree import FittedModel, Node
from hor_spark.model.values import parts_of
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import ForestBands, grouping_of
from hor_spark.policy.returns import lost_by_siblings
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import SIBLING_UNITS, UNITS

_SWITCHING_UNKNOWN, _TRAFFIC = "switching_unknown", "traffic_in_markets"
_FEW_SIBLINGS = 0.05  # of a row's own units: siblings that sell less leave nothing to switch from


def product_among(facts: TableFacts) -> str | None:
    """Return the column that holds the products, if one clearly does.

    Discounts are compared within products, so for those any `within` column will do that is no
    place, person or date. A feature must be named like a product.
    """
    options, schema = facts.options, facts.source.schema
    dose = options.estimand.dose
    is_discount = options.paid_price is not None or (dose and dose.of_price)
    within = parts_of(*options.within)
    named = [own for own in within if names.is_named(own, names.PRODUCT, names.BRAND)]
    if is_discount:
        features = (*(options.features or ()), *options.strata, *options.confounders)
        named += [own for own in features if names.is_named(own, names.PRODUCT)]
        others = names.PLACE, names.PERIOD, names.INSTANT, names.PERSON
        unnamed = (own for own in within if not names.is_named(own, *others))
        named += [own for own in unnamed if not pa.types.is_temporal(schema.field(own).type)]
    return next(iter(named), None)


def _unless_a_loss(
    model: FittedModel, code: str, nodes: Iterable[int], **values: object
) -> Finding | None:
    """Withhold the actions of those nodes that do not lose even at their upper bound.

    A policy makes offers where the data cannot tell, so that is withheld too. Ranges have none.
    """
    if isinstance(grouping_of(model), ForestBands):
        return withheld(code, nodes=None, **values)
    harmless = {DO_NOT_TREAT, CANNOT_TELL} if model.gives_ranges else {DO_NOT_TREAT}
    unsure = [i for i in nodes if decision_for(model, model.nodes[i]).action not in harmless]
    return withheld(code, nodes=unsure, **values) if unsure else None


def no_market(facts: ModelFacts) -> Finding | None:
    """Withhold if the table has several products, and nothing shows what their siblings lose."""
    model, options = facts.model, facts.options
    if model.reports.market or "market" in options.turned_off or not may_have_market(options):
        return None
    funnel = model.reports.funnel
    if funnel and funnel.receipts:
        return withheld("receipts_missing")
    if not (funnel or options.market or product_among(facts)):
        return None
    can_measure = facts.encoding.design.measures_switching and not facts.encoding.coding.fractional
    code = NO_MARKET if can_measure else "switching_hidden"
    finding = _unless_a_loss(model, code, shown_nodes(model), of_receipts=False)
    # A dose's policy must know too, since a segment's widest margins may gain where its mean loses.
    return finding or (noted(code, of_receipts=False) if model.effect.dose else None)


def _draws_whole_sessions(facts: RowFacts) -> bool:
    """Return whether discounts change the number of visits, in sessions that buy other products."""
    report, rows = facts.diagnostics.reports.instrument, facts.estimator.rows
    money = rows.money or rows.dose_money
    if not (report and report.draws_visits and money and SIBLING_UNITS in money.kinds):
        return False
    kinds = [money.kinds.index(kind) for kind in (UNITS, SIBLING_UNITS)]
    own, siblings = np.sum(rows.all.blocks.gather(partial(_money_sums, kinds)), axis=0)
    return bool(siblings > _FEW_SIBLINGS * own)


def _money_sums(kinds: list[int], block: Block) -> Array:
    return np.asarray(block["money"][kinds] @ block.counts)


def traffic_in_markets(facts: ModelFacts) -> Finding | None:
    """Withhold if the net gain counts all that extra visitors buy. They may have come anyway."""
    if not _draws_whole_sessions(facts):
        return None
    report = facts.model.reports.instrument
    is_bound = report and (report.traffic_z or 0) > 0
    nodes = shown_nodes(facts.model)
    return _unless_a_loss(facts.model, _TRAFFIC, nodes) if is_bound else withheld(_TRAFFIC)


def traffic_in_new_rows(facts: RowFacts) -> Finding | None:
    return withheld(_TRAFFIC) if _draws_whole_sessions(facts) else None


def cards_follow_discounts(facts: ModelFacts) -> Finding | None:
    """Withhold if purchases without a customer's id fall during a promotion."""
    receipts = facts.encoding.receipts
    if not (receipts and (share := receipts.share_from_anonymous)):
        return None
    return _unless_a_loss(
        facts.model, "cards_follow_discounts", shown_nodes(facts.model), share=share
    )


def _doubt(model: FittedModel, node: Node) -> str | None:
    """Return the code of the check by which the node's net return is unknown or a bound."""
    assert model.reports.market
    returns = node.effects[model.arms.index(decision_for(model, node).arm) - 1].returns
    if model.reports.market.method == "receipts" and (not returns or returns.doubt):
        return returns.doubt if returns else WEAK_RECEIPTS
    is_known = lost_by_siblings(model, node) if model.effect.dose else returns
    return None if is_known else _SWITCHING_UNKNOWN


def _doubted(code: str, facts: ModelFacts) -> Finding | None:
    model = facts.model
    if not model.is_netted_by_returns:
        return None
    nodes = [i for i in shown_nodes(model) if _doubt(model, model.nodes[i]) == code]
    # Regular buyers' own lift is no bound on that of all customers.
    is_unbounded = code == WEAK_RECEIPTS and not all(
        model.nodes[i].effects[0].returns for i in nodes
    )
    if nodes and (code == DEMAND_LEADS or is_unbounded):
        return withheld(code, nodes=nodes)
    return _unless_a_loss(model, code, nodes, of_receipts=True) if nodes else None


def _check_named(code: str) -> Callable[[ModelFacts], Finding | None]:
    def check(facts: ModelFacts) -> Finding | None:
        return _doubted(code, facts)

    check.__name__ = code
    return check


_DOUBTS = NO_MARKET, WEAK_RECEIPTS, DEMAND_LEADS, SHORT_RECEIPTS, BORROWING_GOES_ON
ON_RETURNS = tuple(map(_check_named, (*_DOUBTS, _SWITCHING_UNKNOWN)))
