"""The words for each check: what it found, and what was done or what would settle it.

These reach a report's first screen, so they use no word from the glossary.
"""

from collections.abc import Callable
from typing import NamedTuple

# A template for `str.format`, or a function, over a diagnostic's values.
Wording = str | Callable[..., str]


class Check(NamedTuple):
    """The wording of a check. Its outcome's part goes on from the words of `found`."""

    found: Wording
    corrected: Wording = "."  # what was done
    withheld: Wording = "."  # the next step
    noted: Wording = "."


def _missing_amount(option: str, rows: int, **_: object) -> str:
    name = {"price": "regular price", "paid_price": "price paid"}.get(option, option)
    holders = "records" if option == "contact_cost" else "purchases"
    return f"{rows:,} {holders} have no {name.replace('_', ' ')}"


def _filled_in(option: str, by_mean: int | None, **_: object) -> str:
    """`by_mean` is None unless regular prices were worked out from prices paid.

    It then counts the rows that lacked that price too, and so got the mean.
    """
    if option in ("paid_price", "unit_cost"):
        return ", so we used its usual share of the regular price."
    if by_mean is None:
        return ", so we used the average of the others."
    rest = f", or for {by_mean:,} of them used the average price" if by_mean else ""
    return f", so we worked it out from the price paid and the usual discount{rest}."


def _uneven_blanks(
    outcome_column: str, high: float, high_arm: str, low: float, low_arm: str, **_: object
) -> str:
    other = f"for only {low:.1%} of" if low else "is never blank in"
    return (
        f"“{outcome_column}” is blank for {high:.1%} of the “{high_arm}” group, but {other} the "
        f"“{low_arm}” group, so we cannot compare them fairly"
    )


def _period(days: float | None) -> str:
    if days is None:
        return "period"
    return "hour" if days < 1 else "day" if days == 1 else f"period of {days:g} days"


_RANDOM_TEST = ", so run a random test."
_NO_RIVALS = " (or set market='' if the products do not compete)."
CHECKS = {
    "not_random": Check(
        "Who was treated depends on {feature_names}",
        corrected=", so we compared only records that are alike in {names}.",
        withheld=", and this kind of analysis cannot allow for that" + _RANDOM_TEST,
    ),
    "estimates_disagree": Check(
        "The advice changes when we allow for {feature_names}",
        withheld=", so add that to the option {option} if it was known before the treatment, or "
        "drop it from the features if the treatment changed it.",
    ),
    "remaining_imbalance": Check(
        "The treated and the untreated still differ in {feature_names} by enough to change the "
        "advice",
        withheld=", so list whatever decided who was treated in the option confounders.",
    ),
    "poor_balance": Check(
        "Even after weighting, the treated and the untreated differ in {confounder!r}",
        withheld=", so put that column in the option strata, or merge some of its values.",
        noted=", which may be chance in so little data.",
    ),
    "no_overlap": Check(
        "For {share:.0%} of the records there was almost no chance of getting {arm!r}",
        corrected=", so we left them out, and give no advice for any like them.",
        withheld=", and nothing shows what it would do for them" + _RANDOM_TEST,
    ),
    "outcome_adjusted": Check(
        "The outcome partly follows from {feature_names}",
        corrected=lambda narrower, **_: (
            f", which we used to make the result {max(narrower, 0):.0%} more precise (drop any "
            "such feature that the treatment could have changed)."
        ),
    ),
    "predictions_differ": Check(
        "The treatment may have changed {feature_names}",
        noted=", so we did not use that to make the result more precise.",
    ),
    "unsure_predictors": Check(
        "The outcome follows from {feature_names}, which may be from after the treatment",
        noted="; if every feature is from before it, set adjust=True for a more precise result.",
    ),
    "few_outcomes": Check(
        "The group that got {arm!r} has only {outcomes:.0f} outcomes other than 0 in {rows:,.0f} "
        "records, which is too few to compare",
        withheld=", so make that group larger.",
    ),
    "repeated_units": Check(
        "Records with the same {names} always have the same treatment",
        corrected=", so we counted them as one case when judging how sure the result is.",
        withheld=", so put {names} in the option {option} (or set {option}='' if those records "
        "are unrelated).",
    ),
    "treatment_follows_date": Check(
        "The treatment or price changes with {names}, and demand may have changed too",
        corrected=lambda days, **_: f", so we compared only records of the same {_period(days)}.",
        withheld=", so put {names} in the option {option} (or set {option}='' if demand was "
        "steady).",
    ),
    "date_imbalance": Check("The treatment also changes with {column!r}"),
    "date_bias": Check(
        "Both demand and the treatment change with {column!r}, by enough to change the advice",
        withheld=", so put that date, or its week, in the option within.",
    ),
    "before_and_after": Check(
        "The treated and the untreated are from different periods of {column!r}, so a change in "
        "demand would look like an effect",
        withheld="; run a test with both on the same dates (or set {option}='' if demand was "
        "steady).",
    ),
    "pooled_products": Check(
        "Prices differ from one {names} to the next",
        corrected=", so we compared only prices of the same {names}.",
        withheld=", so put {names} in the option {option} if it names the products (or set "
        "{option}='' if it does not).",
    ),
    "dearer_sells_more": Check(
        "Higher prices go with higher sales, which suggests that several products are mixed",
        withheld=", so put the product's column in the option within (or set within='' if there "
        "is only one product).",
    ),
    "outcome_is_revenue": Check(
        "The outcome {outcome_column!r} looks like revenue, which would count each price cut twice",
        withheld=", so use the units sold as the outcome.",
    ),
    "missing_outcomes": Check(
        _uneven_blanks,
        withheld=". Fill in the blanks (with 0 where nothing happened) and run this again.",
    ),
    "one_unbought_label": Check(
        "Where nothing was bought, {treatment!r} is nearly always {label!r}",
        withheld=", so leave it blank there if that really means unknown.",
    ),
    "audit_of_every_row": Check(
        "Every visit without a purchase seems to have had its discount looked up",
        withheld=", but hardly any had one, so leave blank those that nobody looked up.",
        noted="; leave blank any that nobody looked up.",
    ),
    "depths_on_purchases_only": Check(
        "Where nothing was bought, {treatment!r} nearly always has the same value",
        withheld=", so set unbought='witness' if the real value is unknown there.",
    ),
    "far_doses": Check(
        "The result rests on a few extreme values of {treatment!r}, which runs from {low:.3g} to "
        "{high:.3g}",
        withheld=", so remove those or collect more like them.",
    ),
    "stray_prices": Check(
        "In {rows:,} records, {column!r} is far from the product's other prices",
        corrected=", so we treated it as missing there.",
    ),
    "missing_amounts": Check(
        _missing_amount,
        corrected=_filled_in,
        withheld=", which is most of them, so fill that in and run this again.",
        noted=_filled_in,
    ),
    "no_discount_seen": Check(
        "The prices show no discount on treated purchases, so the treatment seems to cost nothing",
        withheld="; check the regular and the paid price, or set contact_cost, which may be 0.",
        noted="; if it has a cost, check price and paid_price, or set contact_cost.",
    ),
    "wild_values": Check(
        "In {rows:,} records, the {option} column {column!r} holds values {what}",
        corrected=", so we treated those as missing.",
    ),
    "shared_id": Check(
        "The column {column!r} has a value such as 'guest' that many customers share",
        corrected=", so we counted each of its records as a different customer.",
    ),
    "uneven_matches": Check(
        "We found a view for {discounted:.1%} of discounted purchases but {full_price:.1%} of the "
        "others",
        withheld=", which could change the advice, so check that promoted products have the same "
        "ids in both logs.",
        noted=", a gap too small to change the advice.",
    ),
    "demand_peaks": Check(
        "Discounts seem to follow demand (they multiply sales by {all_days:.2f} over all days, but "
        "by {near:.2f} within three days of a price change)",
        corrected=", so we used only the days around price changes.",
        withheld=", so use a longer log without a preset, or run a random test.",
    ),
    "purchases_lead": Check(
        "Sales already rise in the week before a discount, and too few discounts start or end in "
        "this log to allow for that",
        withheld=", so use a longer log, or run a random test.",
    ),
    "traffic": Check(
        "Discounts change the number of visits (they multiply sales by {per_visit:.2f} a visit, "
        "but by {per_day:.2f} a day)",
        corrected=", so all figures are for sales per day.",
    ),
    "no_market": Check(
        "Nothing says which products compete, so a sale that only moved from another product "
        "would count as a gain",
        withheld=lambda of_receipts, **_: (
            "; add the products' category under [items] in the pipeline file."
            if of_receipts
            else "; name the columns that competing products share, as in market='store^week'"
            + _NO_RIVALS
        ),
    ),
    "switching_hidden": Check(
        "This analysis cannot see how many extra sales only moved from other products",
        withheld=", so set unbought='witness', or look up a sample of the discounts" + _NO_RIVALS,
    ),
    "switching_unknown": Check(
        "The data does not show how many extra sales only moved from other products",
        withheld=". Use data with more stores, or with more discounts that start and stop"
        + _NO_RIVALS,
    ),
    "receipts_missing": Check(
        "These visits were made from receipts, but the weekly totals that belong with them are "
        "missing",
        withheld=", so use the command run, or fit the whole folder that sessionize wrote.",
    ),
    "weak_receipts": Check(
        "These receipts cannot show how many extra sales only moved from other products or weeks",
        withheld=", so use data with more regular customers, and with shelf discounts that start "
        "and stop at uneven intervals.",
    ),
    "cards_follow_discounts": Check(
        "Shoppers seem to show their card mainly to get a discount, which explains {share:.0%} of "
        "the extra sales",
        withheld=", so identify the customer on all lines, or use each product's total sales by "
        "store and week.",
    ),
    "short_receipts": Check(
        "The receipts are too short to show whether customers only bought ahead",
        withheld=", so run this again with at least 26 weeks of them.",
    ),
    "demand_leads": Check(
        "A product's regular buyers already buy more in the weeks before its discount, which would "
        "make the discount look too good",
        withheld=_RANDOM_TEST,
    ),
    "borrowing_goes_on": Check(
        "Sales are still down eight weeks after a discount, and we cannot see how much is lost "
        "after that",
        withheld=", so run a random test that lasts longer.",
    ),
    "traffic_in_markets": Check(
        "Discounts draw extra visitors, who may only have come from other products",
        withheld=", so run a random test" + _NO_RIVALS,
    ),
}
