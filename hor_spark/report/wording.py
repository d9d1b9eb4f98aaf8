"""The words for each diagnostic's code, and where a report puts them.

A wording is a template for `str.format`, or a function, over the diagnostic's values. Models store
the codes and values, so a code that was released keeps its values' names.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from hor_spark.designs.arms import FOR_NUMBERS
from hor_spark.engine.sketches import MAX_CATEGORIES
from hor_spark.errors import listing
from hor_spark.model.bins import RARE_BELOW
from hor_spark.model.diagnostics import CORRECTED, NOTED, WITHHELD, Diagnostic
from hor_spark.progress import log
from hor_spark.stats.fieller import STRONG

Wording = str | Callable[..., str]

# Why a column is no use as a feature.
USELESS_BECAUSE = {
    "always_missing": "it is always missing",
    "constant": "it is constant",
    "huge_numbers": "it looks like an id (it has whole numbers beyond 2^63)",
    "row_numbers": "it looks like an id (it numbers the rows)",
    "named_as_id": "it looks like an id (by its name; store it as text to use it as a category)",
    "too_many_values": f"it looks like an id (more than {MAX_CATEGORIES:,} different values)",
    "all_rare": f"it looks like an id (no value has {RARE_BELOW} rows)",
    "of_people": "it looks like an id of people, which a model must not hold",
    "spread_thin": "it looks like an id (it has very many values; name it under features to "
    "use it)",
}


def weak_instrument(design: str, strength: float, coverage: float) -> str:
    """Return the sentences that explain why an instrument, or witnesses, are too weak to use."""
    if not coverage:
        return "No row has a reading."
    subject = "The instrument's values"
    needs = "many purchases, and a column that clearly moves the discount"
    if design == "witness":
        subject = "Readings from other customers' purchases"
        needs = "many products, whose discounts come and go on different days for everybody"
    return (
        f"{subject} say too little about the discounts: {coverage:.0%} of rows have one, and their "
        f"strength is {strength:.1f} where an estimate needs {STRONG:g}. That takes {needs}."
    )


def _filled_in(option: str, rows: int, by_mean: int | None) -> str:
    """Return the sentence on how missing values of a price or a cost were filled in.

    `by_mean` is None unless missing regular prices could be worked out from a column of prices
    paid. It then counts the rows that lacked that price too, and so got the mean.
    """
    how = "take the others' mean"
    if option in ("paid_price", "unit_cost"):
        how += " share of the price"
    elif by_mean is not None:
        how = "get it from what was paid, at their arm's mean depth"
        how += f", or on {by_mean:,} take the others' mean" if by_mean else ""
    row_noun = "rows" if option == "contact_cost" else "purchases"
    return f"{option} is missing on {rows:,} {row_noun}, which {how}."


def _arms_differ_in_price(price: str, is_scaled: bool) -> str:
    result = " Money is scaled to one mean price." * is_scaled
    return f"The arms differ in {price!r} on all rows, bought or not.{result}"


def _purchases_differ_in_price(gives_ranges: bool) -> str:
    result = "The money takes that for an effect of the treatment."
    if gives_ranges:
        result = "A range takes the dearer of the two for its break-even."
    return f"Treated and untreated purchases differ in their regular prices. {result}"


def _one_paid_price(arms: int, paid_price: float | None) -> str:
    shows = "shows one depth" if paid_price is None else f"is {paid_price:g}"
    return (
        f"paid_price {shows} in all {arms} treated arms. If they differ in their discounts, give "
        "it for each arm."
    )


def _rows_of(segment: str | None) -> str:
    return f"the rows with {segment}" if segment else "all rows"


def _period(days: float | None) -> str:
    if days is None:
        return "its periods"
    return "hours" if days < 1 else "days" if days == 1 else f"periods of {days:g} days"


class _Check(NamedTuple):
    """The wording of a check: what it found, and the sentence that each outcome adds."""

    found: Wording
    corrected: Wording = ""  # what was done
    withheld: Wording = ""  # what would settle it
    noted: Wording = ""


_NAME_IT = "If so, name {names} under {option}; if not, set {option}=''."
# A report shows these before its answer if they withhold, and after it if they correct.
_CHECKS = {
    "not_random": _Check(
        "The treatment does not look random: it can be predicted from {feature_names}.",
        corrected="The estimates adjust for {names}, so that like rows are compared.",
        withheld="This fit cannot adjust for that. It takes a random test.",
    ),
    "estimates_disagree": _Check(
        "The estimates with and without adjusting for {feature_names} call for different actions.",
        withheld="If that was known before the treatment and drove it, name it under {option}. If "
        "the treatment changed it, leave it out of the features.",
    ),
    "remaining_imbalance": _Check(
        "The treatment still follows {feature_names}, by {difference:.2g} standard deviations.",
        withheld="That could change the action. Name what drove it under confounders.",
    ),
    "poor_balance": _Check(
        "After weighting, the arms still differ in {confounder!r} by {difference:.2f} standard "
        "deviations.",
        withheld="Name it under strata, or group its values.",
        noted="With so few rows or clusters, chance may explain that.",
    ),
    "no_overlap": _Check(
        "{share:.0%} of rows had almost no chance of arm {arm!r}.",
        corrected="They are left out of the estimates, and rows like them get cannot tell.",
        withheld="No weights can tell what it would do for them. It takes a random test.",
    ),
    "outcome_adjusted": _Check(
        "Within each arm, {r_squared:.0%} of the outcome's variation follows from {feature_names}.",
        corrected=lambda narrower, **_: (
            f"Allowing for that makes the overall interval {max(narrower, 0):.0%} narrower. If the "
            "treatment could have changed such a column, leave it out of the features."
        ),
    ),
    "predictions_differ": _Check(
        "The outcome that {feature_names} would predict differs between the arms.",
        noted="The treatment may have changed such a column, so none narrows the intervals.",
    ),
    "unsure_predictors": _Check(
        "The outcome follows {feature_names}, which may be from after the treatment.",
        noted="If every feature is from before it, set adjust=True (--adjust) for narrower "
        "intervals.",
    ),
    "few_outcomes": _Check(
        "Arm {arm!r} has {outcomes:.0f} outcomes other than 0 in {rows:,.0f} rows, and is too "
        "small to expect five.",
        withheld="It takes more rows in that arm.",
    ),
    "repeated_units": _Check(
        "Rows that share their {names} share their treatment too.",
        corrected="So the intervals count them as one unit, a cluster.",
        withheld="They may not be independent. " + _NAME_IT,
    ),
    "treatment_follows_date": _Check(
        "How rows were treated changes with {names}.",
        corrected=lambda days, **_: f"So they are compared within {_period(days)}.",
        withheld="Demand may have changed with it. " + _NAME_IT,
    ),
    "date_imbalance": _Check("How rows were treated also changes with {column!r}."),
    "date_bias": _Check(
        "Demand and the treatment both change with {column!r}, by enough to change the action.",
        withheld="Put the date, or its week, under within.",
    ),
    "before_and_after": _Check(
        "{column!r} decides the treatment, so the estimate compares one period with another.",
        withheld="It takes both arms on the same dates. If demand was level, set {option}=''.",
    ),
    "pooled_products": _Check(
        "Prices differ from one {names} to the next.",
        corrected="So each price is compared with the others of its {names} only.",
        withheld="It may name the products. " + _NAME_IT,
    ),
    "dearer_sells_more": _Check(
        "Dearer rows clearly sell more, and the prices vary as widely as several products'.",
        withheld="Name the product under within. If there is only one, set within=''.",
    ),
    "outcome_is_revenue": _Check(
        "{outcome_column!r} seems to be revenue, which already falls with the price. Decisions "
        "would count that twice.",
        withheld="Give the units sold as the outcome.",
    ),
    "missing_outcomes": _Check(
        "{outcome_column!r} is missing on {high:.1%} of one arm's rows and on {low:.1%} of "
        "another's.",
        withheld="Fill those in: a row without a purchase needs a 0.",
    ),
    "one_unbought_label": _Check(
        "{treatment!r} is {label!r} on nearly every unbought row.",
        withheld="If that stands for unknown, leave it null instead.",
    ),
    "audit_of_every_row": _Check(
        "The audit covers every unbought row.",
        withheld="Hardly any had a discount. If those that nobody looked up were filled with 0, "
        "leave them null.",
        noted="Any that nobody looked up must be null.",
    ),
    "depths_on_purchases_only": _Check(
        "{treatment!r} has one depth on nearly every unbought row, and others on purchases.",
        withheld="If that stands for unknown, as a regular price may, use RobustHORTree with "
        "witnesses or an instrument.",
    ),
    "far_doses": _Check(
        "The estimate rests on the few rows with the furthest values of {treatment!r}, which runs "
        "from {low:.3g} to {high:.3g}.",
        withheld="It takes more rows with such values, or a fit without them.",
    ),
    "stray_prices": _Check(
        "On {rows:,} of the rows, {column!r} lies far apart from its product's other prices.",
        corrected="Those count as missing.",
    ),
    "missing_amounts": _Check(
        lambda option, rows, by_mean, **_: _filled_in(option, rows, by_mean),
        withheld="That is most of them, so the money is a guess. Fill it in.",
    ),
    "no_discount_seen": _Check(
        "The prices show no discount on the purchases of a treated arm, so treating seems to cost "
        "nothing.",
        withheld="Check the orders' two prices, or set contact_cost, which may be 0.",
        noted="If it does, check price and paid_price, or set contact_cost.",
    ),
    "wild_values": _Check(
        "{option} column {column!r} holds values {what}, on {rows:,} of the rows.",
        corrected="Those count as missing.",
    ),
    "shared_id": _Check(
        "{column!r} has a value such as 'guest', which is no one customer's id.",
        corrected="Each of those rows counts as a customer of its own.",
    ),
    "uneven_matches": _Check(
        "{discounted:.1%} of the discounted order lines follow a view, and {full_price:.1%} of "
        "those at full price.",
        withheld="The lost purchases could change the action. Check that promoted products have "
        "the same ids in both logs.",
        noted="That is too small a gap to change an action.",
    ),
    "demand_peaks": _Check(
        "The risk ratio is {all_days:.2f} over all days, and {near:.2f} within three days of a "
        "change in the discount, so promotions seem to follow demand.",
        corrected="The estimates are from those days alone.",
        withheld="This fit cannot estimate from those days alone. It takes a longer log, no "
        "preset, or a random test.",
    ),
    "purchases_lead": _Check(
        "Purchases already rise in the week before a discount, so promotions may sit in peaks of "
        "demand.",
        withheld="Too few starts and ends of discounts are seen to allow for that. It takes a "
        "longer log, or a random test.",
    ),
    "traffic": _Check(
        "Discounts change the number of visits: the risk ratio is {per_visit:.2f} per visit, and "
        "{per_day:.2f} per day.",
        corrected="The ratios are per day.",
    ),
    "no_market": _Check(
        "The data has several products, and nothing says which of them compete. So a sale that "
        "only moved from another product would count as a gain.",
        withheld=lambda of_receipts, **_: (
            "Map category under [items]."
            if of_receipts
            else "Name the columns whose rows compete, as in market='store^week'. If products do "
            "not compete, set market=''."
        ),
    ),
    "switching_hidden": _Check(
        "Without each row's discount, or an instrument, this fit cannot measure how much of the "
        "lift only moved from other products.",
        withheld="It takes witnesses or an audit. If products do not compete, set market=''.",
    ),
    "switching_unknown": _Check(
        "The markets' totals do not show how much of the lift only moved from other products.",
        withheld="It takes discounts that come and go, in markets that each hold one period or one "
        "basket. If products do not compete, set market=''.",
    ),
    "receipts_missing": _Check(
        "These visits were made from receipts, and the weekly purchases that give their net return "
        "are not beside them.",
        withheld="Use run, or fit the whole folder that sessionize wrote.",
    ),
    "weak_receipts": _Check(
        "The receipts cannot show how much of the lift is switched or borrowed.",
        withheld="It takes customers with favourite products, and shelf discounts that come and go "
        "at uneven intervals.",
    ),
    "cards_follow_discounts": _Check(
        "Purchases without a customer's id fall during a promotion, by {share:.0%} of what known "
        "customers add. Shoppers may show their card only for a discount, which looks like a lift.",
        withheld="It takes an id on those lines too, or the totals of products by store and week.",
    ),
    "short_receipts": _Check(
        "The receipts cover under 26 weeks, which is too short to see what later weeks lose.",
        withheld="It takes a longer period.",
    ),
    "demand_leads": _Check(
        "A product's past buyers already buy more in the weeks before its discount. So discounts "
        "follow demand, or borrow from weeks beyond the eighth, and the net return is too high.",
        withheld="It takes a random test.",
    ),
    "borrowing_goes_on": _Check(
        "Purchases are still down 8 weeks after a discount, so the net return is an upper bound.",
        withheld="It takes a random test that runs for longer.",
    ),
    "traffic_in_markets": _Check(
        "Discounts change the number of visits, and the net gain counts all that the extra "
        "sessions buy. Sessions that only turned from other products would make it too high.",
        withheld="It takes a random test. If products do not compete, set market=''.",
    ),
}
# These came with a stored model and put its estimate in doubt, so they stand before its answer.
_DOUBTS: dict[str, Wording] = {"worded_doubt": "{text}"}
_ALARMS: dict[str, Wording] = {"worded_alarm": "{text}"}
# These say how another tree would change the advice, so a report shows them beside it.
_HINTS: dict[str, Wording] = {
    "margins_differ": lambda segment, paying, losing: (
        f"Margins differ within {_rows_of(segment)}: at its risk ratio, {paying:.0%} of the "
        f"treated purchases would pay and {losing:.0%} would not. Make the cost or the margin a "
        "feature."
    ),
    "mean_prices": "This model was stored with mean prices. Where margins differ between rows, "
    "that can get the sign wrong: fit it again.",
    "worded_hint": "{text}",
}
# A report lists these below its answer.
_NO_DEPTHS = {
    "no_estimate": "Some segments show too few depths for a curve, and get no discount.",
    "regular_price_unseen": "Some segments hardly ever sold at the regular price, so the gain from "
    "a discount is not known there. They get none.",
    "gross": "Where the fit could not measure what other products lose, rows get no discount. If "
    "products do not compete, fit with market=''.",
}
_NOTES: dict[str, Wording] = {
    "returns_of_the_fit": "These rows give the segments' sizes. The gains are the fit's, as a net "
    "return takes whole markets over many weeks. To measure it on newer data, fit that data.",
    # On the rows and columns.
    "rows_left_out": "Left out {rows:,} rows with {why}.",
    "outcome_without_exposure": "On {rows:,} of the rows, {outcome!r} is above 0 at no exposure. "
    "Those outcomes count, and add no exposure. If 0 stands for unknown, leave it null.",
    "blank_clusters": "The cluster columns have {rows:,} blanks. Each of those rows is a "
    "cluster of its own.",
    "shared_id_visits": "{visits:,} visits of a shared id are no part of the fit.",
    "thin_day_visits": "{visits:,} visits of days with missing logs are no part of the fit.",
    "derived_depth": "A purchase's depth is taken to be log(price/paid_price).",
    "several_products": "Prices run from {low:.3g} to {high:.3g}, and are compared with each "
    "other. If they are of several products, name the product under within.",
    "thin_overlap": "{share:.0%} of rows had almost no chance of arm {arm!r}, and their weights "
    "are capped.",
    "text_among_numbers": "{feature!r} holds {text!r} among its numbers, so it is read as "
    "categories. If that means unknown, leave it empty.",
    "feature_left_out": lambda feature, why: (
        f"Left out the feature {feature!r}: {USELESS_BECAUSE[why]}."
    ),
    "no_features": "No usable feature is left, so no split was tried.",
    "rows_outside_holdout": "The holdout's two parts share no cluster, so {rows:,} rows that have "
    "a cluster on each side serve in neither.",
    # On the treatment.
    "arms_differ_in_case": lambda arms: (
        f"Some arms differ in letter case only, and are kept apart: {listing(arms)}."
    ),
    "numbers_as_arms": "{treatment!r} is read as {arms} arms. " + FOR_NUMBERS,
    "treatments_ignored": "The robust fit ignores the treatment that {rows:,} unbought rows have.",
    "share_wider_than_gamma": "share is wider than gamma ({gamma:g}) on either side. The ranges "
    "cover all of it, but a certificate covers only gamma around its middle.",
    "share_above_purchases": "share is above the {share:.1%} of purchases that were discounted. "
    "Either it is wrong, or discounted visits buy less. The ranges follow the share.",
    "witnesses_available": "For an estimate from these same logs, set unbought='witness' "
    "(--unbought witness): it reads each visit's discount off other customers' purchases.",
    # On an instrument.
    "weak_instrument": lambda **values: (
        f"{weak_instrument(**values)} So this is the paper's robust tree, with ranges in place of "
        "estimates."
    ),
    "days_in_utc": "Days are taken to end at midnight UTC. If the store's do not, set day_zone: a "
    "sale day that straddles two of them makes the effect look larger.",
    "rows_without_instrument": "{rows:,} rows have no reading. They are scored, and count in the "
    "segments' sizes, but have no part in any estimate.",
    "open_interval": lambda cluster: (
        f"The interval is open because a few values of {' or '.join(cluster)} hold most of the "
        "evidence."
    ),
    "unused_options": lambda options: (
        f"{listing(options)} would only have applied had the readings been too weak."
    ),
    # On money.
    "no_prices": "An arm has no purchase with both prices. So decisions take no money into "
    "account.",
    "negative_quantity": "quantity {column!r} holds values down to {lowest:g}, which count as "
    "returns.",
    "arms_differ_in_price": _arms_differ_in_price,
    "paid_above_regular": "A treated arm's purchases paid {share:.1%} more than the regular price. "
    "That is taken for a test of a rise in price.",
    "one_paid_price": _one_paid_price,
    "purchases_differ_in_price": _purchases_differ_in_price,
    # On intervals and forests.
    "few_clusters": "A few clusters dominate some intervals, which were widened for that "
    "(marked †).",
    "all_features_tried": "max_features is {max_features}, so every node tries all {features} "
    "features.",
    "trees_did_not_split": "Most trees could not split with min_cell={min_cell:g} and "
    "max_depth={max_depth}, so the effects hardly differ between rows.",
    "ranking_unchecked": "No row was out of bag, so the forest's ranking is unchecked.",
    # On an evaluation or a policy.
    "valued_at_mean_prices": lambda columns: (
        f"The table lacks {listing(columns)}, so the policy is valued at the fit's mean prices."
    ),
    "prices_taken_as_offered": "The fit had no prices. These are taken for the ones that its rows "
    "were offered.",
    "same_depths": "The response is taken to be the same at these prices, since the depths are.",
    "rows_only": lambda treatment, outcome, is_priced: (
        f"Without {treatment!r} and {outcome!r}, the table only gives the rows to choose among."
        + " Their prices and costs are taken to be those of the fit's rows." * is_priced
    ),
    "costs_scaled": "Offers cost {factor:.2f} times as much in these rows as in the fit's. Costs "
    "are scaled to that, but the choice of offers is still the fit's.",
    "doubted_rows": "These rows cannot value the policy, so its gains are the fit's. {doubts}",
    "same_table": "This table seems to be the fit's own.",
    "treating_is_free": "Treating costs nothing here, so the budget does not bind. Give price with "
    "paid_price or contact_cost; or for a difference, contact_cost in the outcome's units.",
    "offers_by_position": "The table has no id, so rows are drawn by their position, and the "
    "list's totals match these only roughly. Set id to make them exact and repeatable.",
    "one_depth_a_segment": "Each segment has one depth, for its mean margin. Give the table of "
    "rows to price each by its own margin.",
    "sales_of_the_fit": "The table has no {outcome!r}, so each row is taken to sell as much as one "
    "row of its segment did in the fit. The intervals leave out how far that is off.",
    "highest_prices": "Each product's highest price is taken for its regular one. "
    "Set price to name the regular one.",
    "gaps_in_amounts": "{rows:,} rows have a price or a cost that is missing or far out of range. "
    "In a price list they count at the mean of their product's other rows.",
    "confounders_as_they_were": lambda columns: (
        f"The rows keep the sales that {listing(columns)} brought them, as if that came again."
    ),
    "depths_add_up": "These discounts are taken to replace the usual ones, and to borrow nothing "
    "from later weeks.",
    "coarse_draw": "Many rows share one id, or have none, and so are drawn together. That leaves "
    "part of the budget unspent, or the control group uneven. Set id to a column that tells them "
    "apart.",
    "no_depths": lambda reason: _NO_DEPTHS.get(reason, _NO_DEPTHS["gross"]),
    "rows_without_estimate": "The model has no estimate for {rows:,} rows, which get no offer.",
    "rows_without_gain": lambda rows, count_as_zero: (
        f"Too few rows show the gains of {rows:,} with an offer, which "
        f"{'count as 0' if count_as_zero else 'are not known'}."
    ),
    "in_sample": "These gains are in-sample: the rows that chose the offers also value them, which "
    "flatters them. New data with treatments and outcomes gives an honest figure.",
    "unseen_value_rows": '{rows:,} rows have a value that the fit never met. They get "cannot '
    'tell" and no offer.',
    "no_overlap_rows": '{rows:,} rows are like those that had no choice of arm. They get "cannot '
    'tell" and no offer.',
    "draws_by_position": "Random choices follow the rows' positions, so another order or "
    "partitioning gives a slightly different model. Set id or cluster to prevent that.",
    "worded_note": "{text}",
}
# The codes "worded_…" and this one hold sentences that a stored table or model came with.
_POOR_JOINS: dict[str, Wording] = {"poor_join": "{text}"}
_WORDINGS = _DOUBTS | _ALARMS | _HINTS | _NOTES | _POOR_JOINS


def sentence(diagnostic: Diagnostic) -> str:
    """Return a diagnostic in words."""
    return "Withheld: " * (diagnostic.outcome == WITHHELD) + finding(diagnostic)


def finding(diagnostic: Diagnostic) -> str:
    """Return the same, without the word that marks a withheld action."""
    values = diagnostic.values
    if not (check := _CHECKS.get(diagnostic.code)):
        return _filled(_WORDINGS[diagnostic.code], values)
    values = values | {
        "names": listing(values.get("columns", ())),
        "feature_names": listing(values.get("features", ())),
    }
    parts = [_filled(check.found, values), _filled(getattr(check, diagnostic.outcome), values)]
    return " ".join(filter(None, parts))


def _filled(wording: Wording, values: Mapping[str, Any]) -> str:
    return (wording.format if isinstance(wording, str) else wording)(**values)


def out_of_scope(rows: Mapping[str, int]) -> list[Diagnostic]:
    """Return a diagnostic for each reason for which new rows get no action."""
    return [Diagnostic(f"{reason}_rows", {"rows": n}) for reason, n in rows.items() if n]


def announce_out_of_scope(rows: Mapping[str, int]) -> None:
    for diagnostic in out_of_scope(rows):
        announce(diagnostic)


def announce(diagnostic: Diagnostic) -> None:
    """Write a diagnostic to the log."""
    log.warning("%s", sentence(diagnostic))


def all_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return every diagnostic's sentence, but for those that only loading an old model adds."""
    return _worded(diagnostics, {*_WORDINGS, *_CHECKS} - {"mean_prices", *_ALARMS})


def doubts(diagnostics: Iterable[Diagnostic], with_alarms: bool = True) -> tuple[str, ...]:
    """Return the sentences that withhold actions, or put an old model's estimate in doubt."""
    codes = {*_DOUBTS, *(_ALARMS if with_alarms else ())}
    return tuple(sentence(d) for d in diagnostics if d.outcome == WITHHELD or d.code in codes)


def corrections(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences on what checks did to the estimates."""
    return _worded((d for d in diagnostics if d.outcome == CORRECTED), _CHECKS)


def hints(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences on how another tree would change the advice."""
    return _worded(diagnostics, _HINTS)


def side_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences of the minor diagnostics, which a report lists below its answer."""
    minor = (d for d in diagnostics if d.code in _NOTES or d.outcome == NOTED)
    return _worded(minor, {*_NOTES, *_CHECKS})


def _worded(diagnostics: Iterable[Diagnostic], codes: Collection[str]) -> tuple[str, ...]:
    """Return the sentences of the diagnostics that have one of these codes, in their order."""
    return tuple(sentence(diagnostic) for diagnostic in diagnostics if diagnostic.code in codes)
