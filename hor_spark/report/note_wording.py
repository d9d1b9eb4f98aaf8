"""The words for the diagnostics that are no checks: hints beside the advice, and minor notes.

The terminal shows these as they arise, so they use no word from the glossary.
"""

from hor_spark.designs.arms import FOR_NUMBERS
from hor_spark.engine.sketches import MAX_CATEGORIES
from hor_spark.errors import listing
from hor_spark.model.bins import RARE_BELOW
from hor_spark.report.check_wording import Wording

# Why a column is no use as a feature.
USELESS_BECAUSE = {
    "always_missing": "it is always missing",
    "constant": "it is constant",
    "huge_numbers": "it looks like an id (it has whole numbers beyond 2^63)",
    "row_numbers": "it looks like an id (it numbers the records)",
    "named_as_id": "it looks like an id (by its name; store it as text to use it as a category)",
    "too_many_values": f"it looks like an id (more than {MAX_CATEGORIES:,} different values)",
    "all_rare": f"it looks like an id (no value occurs {RARE_BELOW} times)",
    "of_people": "it looks like an id of people, which a model must not hold",
    "spread_thin": "it looks like an id (it has very many values; name it under features to "
    "use it)",
}


def weak_instrument(design: str, coverage: float, **_: float) -> str:
    """Return the sentence that explains why an instrument, or witnesses, are too weak to use."""
    if design == "witness":
        shown = "say too little about" if coverage else "never show"
        return (
            f"Other customers' purchases {shown} the discount that a visitor saw, so use logs with "
            "many products whose discounts start and stop on different days."
        )
    shown = "says too little about who had a discount" if coverage else "is always blank"
    return (
        f"The column given as instrument {shown}, so use more purchases, or a column that clearly "
        "moves the discount."
    )


def _prices_differ(price: str, is_scaled: bool) -> str:
    result = " We scaled their money to one average price." * is_scaled
    return f"The treated and the untreated saw different values of {price!r}.{result}"


def _purchases_differ_in_price(gives_ranges: bool) -> str:
    result = "part of the gain may come from the mix of products"
    if gives_ranges:
        result = "we judged the discounts by the higher of the two"
    return f"Treated and untreated purchases had different regular prices, so {result}."


def _one_paid_price(arms: int, paid_price: float | None) -> str:
    shows = "shows the same discount" if paid_price is None else f"is {paid_price:g}"
    return (
        f"paid_price {shows} for all {arms} offers. If their discounts differ, give one for each."
    )


_NO_DEPTHS = {
    "no_estimate": "Some segments had too few different prices to judge, and get no discount.",
    "regular_price_unseen": "Some segments hardly ever sold at the regular price, so the gain from "
    "a discount is not known there. They get none.",
    "gross": "Where we could not measure what other products lose, nothing is discounted. If "
    "products do not compete, fit with market=''.",
}
# These say how another tree would change the advice, so a report shows them beside it.
HINTS: dict[str, Wording] = {
    "margins_differ": lambda segment, paying, losing: (
        f"Margins differ{f' where {segment}' if segment else ''}: the treatment would pay on "
        f"{paying:.0%} of purchases and lose on {losing:.0%}. To judge them separately, add a "
        "column with the cost or the margin to the features."
    ),
    "mean_prices": "This model was stored with average prices, which can give the wrong advice "
    "where margins differ. Fit it again.",
    "worded_hint": "{text}",
}
NOTES: dict[str, Wording] = {
    "returns_of_the_fit": "This table only gives the segments' sizes, and the gains are the "
    "model's own. To measure the gains on newer data, fit that data.",
    # On the rows and columns.
    "rows_left_out": "Left out {rows:,} records with {why}.",
    "outcome_without_exposure": "In {rows:,} records, {outcome!r} is above 0 though the exposure "
    "is 0. Those outcomes count. If 0 stands for unknown, leave it blank.",
    "blank_clusters": "The columns given as cluster have {rows:,} blanks. Each of those records "
    "counts as unrelated to all others.",
    "shared_id_visits": "We left out {visits:,} visits under an id that many customers share; to "
    "keep them, map user to a cookie.",
    "thin_day_visits": "We left out {visits:,} visits on days whose logs are missing; add those "
    "files to keep them.",
    "derived_depth": "Each purchase's discount is worked out from price and paid_price.",
    "several_products": "Prices run from {low:.3g} to {high:.3g}, and are compared with each "
    "other. If they are of several products, put the product's column in the option within.",
    "thin_overlap": "For {share:.0%} of the records there was almost no chance of getting {arm!r}, "
    "so their weights are capped.",
    "text_among_numbers": "{feature!r} holds {text!r} among its numbers, so it is read as "
    "categories. If that means unknown, leave it empty.",
    "feature_left_out": lambda feature, why: (
        f"Left out the feature {feature!r}: {USELESS_BECAUSE[why]}."
    ),
    "no_features": "No usable feature is left, so no segments were looked for.",
    "rows_outside_holdout": "Left out {rows:,} records that are related both to the holdout and to "
    "the rest, so that the two stay independent.",
    # On the treatment.
    "arms_differ_in_case": lambda arms: (
        f"Some treatments differ in letter case only, and are kept apart: {listing(arms)}."
    ),
    "numbers_as_arms": "{treatment!r} is read as {arms} separate treatments. " + FOR_NUMBERS,
    "treatments_ignored": "{rows:,} records without a purchase state their treatment, which this "
    "kind of analysis ignores.",
    "share_wider_than_gamma": "The option share allows more doubt than gamma={gamma:g} does. The "
    "estimates allow for all of it, but the test of the segments does not.",
    "share_above_purchases": "The option share is above the {share:.1%} of purchases that were "
    "discounted. Either it is wrong, or discounts put customers off. The results follow it.",
    "witnesses_available": "For an estimate from these same logs, set unbought='witness' "
    "(--unbought witness), which finds each visit's discount in other customers' purchases.",
    # On an instrument.
    "weak_instrument": lambda **values: (
        f"{weak_instrument(**values)} Until then, we only show what the logs cannot rule out."
    ),
    "days_in_utc": "Days are taken to end at midnight UTC. If the store's do not, set day_zone: a "
    "sale day that straddles two of them makes the effect look larger.",
    "rows_without_instrument": "For {rows:,} visits, nothing shows what discount was on offer. "
    "They get advice too, but the estimates come from the other visits.",
    "open_interval": lambda cluster: (
        f"The effect has no upper limit, because a few values of {' or '.join(cluster)} give most "
        "of the evidence."
    ),
    "unused_options": lambda options: (
        f"{listing(options)} had no effect, since the discounts could be estimated."
    ),
    # On money.
    "no_prices": "One test group has no purchase with both prices, so the advice ignores money.",
    "negative_quantity": "quantity {column!r} holds values down to {lowest:g}, which count as "
    "returns.",
    "arms_differ_in_price": _prices_differ,
    "paid_above_regular": "One test group paid {share:.1%} more than the regular price, which we "
    "take to be a test of a higher price.",
    "one_paid_price": _one_paid_price,
    "purchases_differ_in_price": _purchases_differ_in_price,
    # On intervals and forests.
    "few_clusters": "A few large customers or products dominate some results, so those are less "
    "sure. The details mark them with †.",
    "all_features_tried": "max_features is {max_features}, so every node tries all {features} "
    "features.",
    "trees_did_not_split": "Most trees could not split with min_cell={min_cell:g} and "
    "max_depth={max_depth}, so nearly everybody gets the same estimate.",
    "ranking_unchecked": "Every tree saw all the data, so the forest's ranking is unchecked.",
    # On an evaluation or a policy.
    "valued_at_mean_prices": lambda columns: (
        f"The table lacks {listing(columns)}, so the gains use the model's average prices."
    ),
    "prices_taken_as_offered": "The model was fitted without prices, so we assume that these are "
    "the prices that applied to its data.",
    "same_depths": "The discounts are the same at these prices, so we assume the same response.",
    "rows_only": lambda treatment, outcome, is_priced: (
        f"The table lacks {treatment!r} and {outcome!r}, so the gains are the model's own."
        + " So are the prices and costs." * is_priced
    ),
    "costs_scaled": "Offers cost {factor:.2f} times as much in this table as in the model's data. "
    "The costs allow for that, but the choice of offers does not.",
    "doubted_rows": "This table cannot confirm the gains, so they are the model's own. {doubts}",
    "same_table": "This seems to be the table that the model was fitted to.",
    "treating_is_free": "Treating costs nothing here, so the budget does not bind. Give price with "
    "paid_price or contact_cost; or for a difference, contact_cost in the outcome's units.",
    "offers_by_position": "The table has no id, so the list is drawn by position, and matches "
    "these totals only roughly. Set id to make it exact and repeatable.",
    "one_depth_a_segment": "Each segment gets one discount, for its average margin. Give a table "
    "of products to price each by its own margin.",
    "sales_of_the_fit": "The table has no {outcome!r}, so each record is taken to sell its "
    "segment's average. The figures in brackets ignore how far off that may be.",
    "highest_prices": "Each product's highest price is taken for its regular one. "
    "Set price to name the regular one.",
    "gaps_in_amounts": "{rows:,} records have a price or a cost that is missing or implausible. "
    "A price list uses their product's average instead.",
    "confounders_as_they_were": lambda columns: (
        f"The figures assume that {listing(columns)} will be as they were in this table."
    ),
    "depths_add_up": "We assume that these discounts replace the usual ones, and take no sales "
    "from later weeks.",
    "coarse_draw": "Many records share one id, or have none, and so are drawn together. That "
    "leaves part of the budget unspent, or the control group uneven. Set id to a column that tells "
    "them apart.",
    "no_depths": lambda reason: _NO_DEPTHS.get(reason, _NO_DEPTHS["gross"]),
    "rows_without_estimate": "The model has no estimate for {rows:,} records, which get no offer.",
    "rows_without_gain": lambda rows, count_as_zero: (
        f"There is too little data to measure the gains of {rows:,} offers, which "
        f"{'count as 0' if count_as_zero else 'are not known'}."
    ),
    "in_sample": "The same data chose the offers and measured their gains, which flatters them. "
    "New data with treatments and outcomes gives an honest figure.",
    "unseen_value_rows": '{rows:,} records have a value that the fit never met. They get "cannot '
    'tell" and no offer.',
    "no_overlap_rows": "{rows:,} records are of a kind that was always, or never, treated. They "
    'get "cannot tell" and no offer.',
    "draws_by_position": "Random choices follow the table's order, so another order or "
    "partitioning gives a slightly different model. Set id or cluster to prevent that.",
    "worded_note": "{text}",
}
