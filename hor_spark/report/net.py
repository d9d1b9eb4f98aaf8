"""The sentences on what a discount adds net, and on what was not measured."""

from hor_spark.model.roles import Roles
from hor_spark.report.formatting import amount, spanned, total_text
from hor_spark.report.summary import Summary

_USUAL_MARKETS = {(): "the user's day", (Roles.session,): "the session"}
_NOT_BORROWED = "Purchases that were only brought forward from later weeks still count as gain."


def net_of_switching(summary: Summary) -> list[str]:
    """Return what the figures are net of. It is empty for a table that shows no products."""
    reports = summary.reports
    if all(group.decision.reason for group in summary.groups):
        return []
    if not reports.market:
        has_products = reports.funnel or summary.within or summary.unbought == "witness"
        gross = "Purchases that only moved from other products, or from later weeks, count as gain."
        return [gross] if has_products else []
    columns = reports.market.columns
    among = _USUAL_MARKETS.get(columns) or f"the same {' and '.join(columns)}"
    sentences = [f"Gains are net of switching within {among}."]
    if summary.net and summary.net.net and summary.steps:
        sentences.append(
            f"Over all rows, each 1 of markdown adds {spanned(summary.net.gross)} to the product's "
            f"sales at regular prices, and {spanned(summary.net.net)} net."
        )
        if reports.money and reports.money.markdown and not summary.several_arms:
            earned = total_text(summary.steps.gain.scaled(reports.money.markdown))
            sentences.append(
                f"The discounts that were given, {amount(reports.money.markdown)} in all, earned "
                f"{earned} in {summary.decision.basis}."
            )
    return [" ".join([*sentences, _NOT_BORROWED])]
