"""The sentences on what a discount adds net, and on what was not measured."""

from hor_spark.model.roles import Roles
from hor_spark.report.formatting import amount, share_text, spanned, total_text
from hor_spark.report.summary import Summary

_USUAL_MARKETS = {(): "the user's day", (Roles.session,): "the session"}
_NOT_BORROWED = "Purchases that were only brought forward from later weeks still count as gain."
_UPPER_BOUND = (
    "Purchases that were brought forward, or that a peak of demand brought, still count as gain, "
    "so these figures are upper bounds."
)
_NET_OF_BOTH = "Gains are net of switching within the category, and of buying up to 8 weeks ahead."
_NOT_MEASURED = "Switching and buying ahead were not measured. They would make a loss larger."
_OF_RECEIPTS = (
    "The net return assumes that discounts are not timed to a brand's own demand, and that "
    "newcomers to a product add no more than its past buyers."
)


def net_sentences(summary: Summary) -> list[str]:
    """Return what the figures are net of. It is empty for a table that shows no products."""
    reports, returns = summary.reports, summary.net
    is_withheld = all(group.decision.reason for group in summary.groups)
    if not reports.market:
        has_products = reports.funnel or summary.within or summary.unbought == "witness"
        gross = "Purchases that only moved from other products, or from later weeks, count as gain."
        return [gross] if has_products and not is_withheld else []
    if reports.market.method == "receipts":
        if not (returns and returns.net):
            return [] if is_withheld else [_NOT_MEASURED]
        return [
            " ".join([_NET_OF_BOTH, *_figures(summary)]),
            " ".join([*_reach(summary), _OF_RECEIPTS]),
        ]
    if is_withheld:
        return []
    columns = reports.market.columns
    among = _USUAL_MARKETS.get(columns) or f"the same {' and '.join(columns)}"
    left_out = _UPPER_BOUND if reports.market.method == "periods" else _NOT_BORROWED
    return [" ".join([f"Gains are net of switching within {among}.", *_figures(summary), left_out])]


def _figures(summary: Summary) -> list[str]:
    """Return sentences on all rows' returns, and on what the discounts that were given earned."""
    returns, steps = summary.net, summary.steps
    if not (returns and returns.net and steps):
        return []
    sentences = [
        f"Over all {'receipts' if returns.borrowed else 'rows'}, each 1 of markdown adds "
        f"{spanned(returns.gross)} to the product's sales at regular prices, and "
        f"{spanned(returns.net)} net."
    ]
    if steps.markdown and not (summary.several_arms or summary.decision.reason):
        sentences.append(
            f"The discounts that were given, {amount(steps.markdown, summary.currency)} in all, "
            "earned "
            f"{total_text(steps.gain.scaled(steps.markdown), summary.currency)} in "
            f"{'profit' if steps.is_profit else 'revenue'}."
        )
    return sentences


def _reach(summary: Summary) -> list[str]:
    """Return a sentence on the lines of receipts that each kind of figure describes."""
    receipts = summary.reports.funnel and summary.reports.funnel.receipts
    if not receipts:
        return []
    lacking = receipts.share_without_category
    left_out = f", but for the {share_text(lacking)} without a category" if lacking else ""
    return [
        f"Returns are of all lines after the first {receipts.opening_weeks} weeks{left_out}. Rows, "
        "ratios and the segments' totals are of customers' usual products, which make up "
        f"{share_text(receipts.share_in_visits)} of those lines."
    ]
