"""The prices that each node's decision rests on."""

from dataclasses import replace

from hor_spark.engine.prices import PriceJob, PriceSums
from hor_spark.fit.rows import Prepared
from hor_spark.model.diagnostics import Remarks, remark
from hor_spark.model.estimates import Prices
from hor_spark.model.tree import Node
from hor_spark.progress import step
from hor_spark.tree.grove import Grove, summed_up

_STANDARD_ERRORS = 3.0  # between the arms' mean prices, from which their mixes count as different


def with_prices(
    prepared: Prepared, grove: Grove, nodes: tuple[Node, ...]
) -> tuple[tuple[Node, ...], Remarks]:
    """Return the nodes with each arm's mean prices, and what a reader must know about those."""
    counter, largest = prepared.rows.all, prepared.design.extremes.get("amounts", (0, 1))[1]
    wants_cost = "unit_cost" in prepared.options.amounts
    job = PriceJob(grove.router(), counter.statistics, largest)
    with step("Averaging prices"):
        sums = counter.blocks.total(job) / job.scales
    by_node = summed_up(grove, {leaf: sums[leaf.id] for leaf in grove.leaves(0)})
    overall = [PriceSums(*arm) for arm in by_node[grove.roots[0]]]
    priced = []
    notes: dict[str, None] = {}
    for frozen, node in zip(nodes, grove.nodes(0), strict=True):
        control, *treated = (PriceSums(*arm) for arm in by_node[node])
        effects = []
        for effect, own, everybody in zip(frozen.effects, treated, overall[1:], strict=False):
            prices, said = _prices(own, control, everybody, wants_cost)
            effects.append(replace(effect, prices=prices))
            if not node.children:
                notes |= dict.fromkeys(said)
        priced.append(replace(frozen, effects=tuple(effects)))
    return tuple(priced), remark(notes)


def _prices(
    own: PriceSums, control: PriceSums, everybody: PriceSums, wants_cost: bool
) -> tuple[Prices | None, list[str]]:
    """Return one arm's prices in one node, and what a reader must know about them."""
    if not everybody.size:
        return None, ["An arm has no purchase with both prices, so its break-even is 1."]
    said = []
    if not own.size:
        own, control = everybody, control._replace(size=0)
        said.append("A segment has no treated purchase with both prices, and takes everybody's.")
    regular, paid, cost = own.regular / own.size, own.paid / own.size, None
    if paid >= regular:
        said.append(
            "The prices show no discount on some treated purchases, so their break-even is 1. If "
            "discounts cost money, set price and paid_price."
        )
    if costed := next((sums for sums in (own, everybody) if sums.costed), None):
        cost = regular * costed.cost / costed.costed
        if costed is not own:
            said.append("A segment has no unit_cost, and takes everybody's share of the price.")
    elif wants_cost:
        said.append("No treated purchase has a unit_cost, so decisions are by revenue.")
    untreated = None
    if control.size and _mixes_differ(own, control):
        # Cheaper untreated purchases may only mean that discounts went to dear items. Taking that
        # for an effect would make a useless discount pay, so it never lowers the break-even.
        dearer = control.regular / control.size > regular
        untreated = control.regular / control.size if dearer else None
        said.append(
            "Treated and untreated purchases differ in their regular prices, "
            + ("which raises the break-even." if dearer else "so the break-even may be too high.")
            + " Split by price to see which prices respond."
        )
    amounts = (None if a is None else float(f"{a:.7g}") for a in (regular, paid, cost, untreated))
    return Prices(*amounts), said  # type: ignore[arg-type]


def _mixes_differ(first: PriceSums, second: PriceSums) -> bool:
    means = [sums.regular / sums.size for sums in (first, second)]
    variance = sum(
        max(sums.squares / sums.size - mean**2, 0) / sums.rows
        for sums, mean in zip((first, second), means, strict=True)
    )
    return bool(abs(means[0] - means[1]) > max(_STANDARD_ERRORS * variance**0.5, 0.005 * means[0]))
