"""The words for each diagnostic's code, and where a report puts them.

A wording is a template for `str.format`, or a function, over the diagnostic's values. Models store
the codes and values, so a code that was released keeps its values' names.
"""

from collections.abc import Callable, Collection, Iterable

from hor_spark.designs.arms import FOR_NUMBERS
from hor_spark.engine.sketches import MAX_CATEGORIES
from hor_spark.errors import listing
from hor_spark.model.bins import RARE_BELOW
from hor_spark.model.diagnostics import Diagnostic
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


def _not_random(
    feature: str, difference: float, is_adjusted: bool, dose: str | None, confounders: list[str]
) -> str:
    """Return the warning that a feature predicts the treatment.

    `confounders` are the columns to suggest for that option, and empty if the design takes none.
    """
    groups = f"rows with a high and a low {dose}" if dose else "the arms"
    remedy = f"Name what drove it under {'within' if dose else 'strata'}"
    if confounders:
        remedy = f"Set confounders={confounders[:12]!r} to adjust for that"
    return (
        f"Warning: the treatment does not look random. In {feature}, {groups}"
        f"{' still' * is_adjusted} differ by {difference:.2g} standard deviations, so the figures "
        f"below may show who was treated, and not what that did. {remedy}."
    )


def _arms_differ_in_price(price: str, is_scaled: bool) -> str:
    result = (
        "Money is scaled to one mean price" if is_scaled else "The money mixes that with the effect"
    )
    return (
        f"Warning: the arms differ in {price!r} on all rows, bought or not, so the treatment went "
        f"to other items. {result}. Name the column under confounders."
    )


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


def _advice_differs(
    segment: str | None, split: str, best: list[str | None], names_arms: bool, try_any_arm: bool
) -> str:
    """Return the hint that the best action differs between two sides of a split that was not made.

    `best` holds the best arm on each side of the split, with None for the control.
    """
    inside, outside = (
        "leave rows untreated" if arm is None else f"give arm {arm}" if names_arms else "treat"
        for arm in best
    )
    return (
        f"One advice does not fit {_rows_of(segment)}: it earns most to {inside} where {split}, "
        f'and to {outside} elsewhere. Set effect="profit" to split on money.'
    ) + ' Or set arms="any".' * try_any_arm


# These put the estimate in doubt, so a report shows them before its answer.
_DOUBTS: dict[str, Wording] = {
    "not_random": _not_random,
    "negative_amount": "Warning: {option} {column!r} holds values down to {lowest:g}, which count "
    "as they are on purchases. If they stand for unknown, leave them null.",
    "many_amounts_filled_in": lambda **values: (
        f"Warning: {_filled_in(**values)} If theirs differs, the money is wrong."
    ),
    "arms_differ_in_price": _arms_differ_in_price,
    "paid_above_regular": "Warning: a treated arm's purchases paid {share:.1%} more than the "
    "regular price, and that counts as a gain. Unless the treatment raises prices, check that "
    "price and paid_price are not swapped.",
    "depths_on_purchases_only": "{treatment!r} has one depth on nearly every unbought row, and "
    "others on purchases. If that stands for unknown, as a regular price may, the estimate is "
    "wrong: use RobustHORTree with witnesses or an instrument.",
    "far_doses": "The estimate rests on the few rows with the furthest values of {treatment!r}, "
    "which runs from {low:.3g} to {high:.3g}. Check those: one mistake there decides it.",
    "stray_prices": "On {rows:,} of the rows, {treatment!r} is under {share:.0%} of the regular "
    "price, or at least twice it. Check those: one mistake can halve an elasticity.",
    "several_products": "Prices run from {low:.3g} to {high:.3g}. If they are of several products, "
    "name the product under within: otherwise the estimate compares dear products with cheap "
    "ones, and is not what a change of price would do.",
    "worded_doubt": "{text}",
}
# These say how another tree would change the advice, so a report shows them beside it.
_HINTS: dict[str, Wording] = {
    "advice_differs": _advice_differs,
    "other_arms_differ": lambda segment, split: (
        f"The arms that are not the best one differ within {_rows_of(segment)}, by {split}. Set "
        'arms="any" to split on that.'
    ),
    "margins_differ": lambda segment, paying, losing: (
        f"Margins differ within {_rows_of(segment)}: at its risk ratio, {paying:.0%} of the "
        f"treated purchases would pay and {losing:.0%} would not. Make the cost or the margin a "
        'feature, and set effect="profit".'
    ),
    "mean_prices": "This model was stored with mean prices. Where margins differ between rows, "
    "that can get the sign wrong: fit it again.",
    "worded_hint": "{text}",
}
# A report lists these below its answer.
_NOTES: dict[str, Wording] = {
    # On the rows and columns.
    "rows_left_out": "Left out {rows:,} rows with {why}.",
    "outcome_without_exposure": "On {rows:,} of the rows, {outcome!r} is above 0 at no exposure. "
    "Those outcomes count, and add no exposure. If 0 stands for unknown, leave it null.",
    "blank_clusters": "The cluster columns have {rows:,} blanks. A column's blanks are one "
    "cluster.",
    "text_among_numbers": "{feature!r} holds {text!r} among its numbers, so it is read as "
    "categories. If that means unknown, leave it empty.",
    "feature_left_out": lambda feature, why: (
        f"Left out the feature {feature!r}: {USELESS_BECAUSE[why]}."
    ),
    "no_features": "No usable feature is left, so no split was tried.",
    "rows_outside_holdout": "The holdout's two parts share no cluster, so {rows:,} rows that have "
    "a cluster on each side serve in neither.",
    # On the treatment.
    "one_unbought_label": "{treatment!r} is {label!r} on nearly every unbought row. If that stands "
    "for unknown, the effects are wrong: leave it null instead.",
    "arms_differ_in_case": lambda arms: (
        f"Some arms differ in letter case only, and are kept apart: {listing(arms)}."
    ),
    "read_as_probability": "{treatment!r} holds fractions, read as each row's probability of "
    f"treatment. If they are not: {FOR_NUMBERS.replace('For', 'for', 1)} Stored as text, they "
    "become arms.",
    "numbers_as_arms": "{treatment!r} is read as {arms} arms. " + FOR_NUMBERS,
    "treatments_ignored": "The robust fit ignores the treatment that {rows:,} unbought rows have.",
    "audit_of_every_row": "The audit covers every unbought row. If those that nobody looked up "
    "were filled with 0, the effects are far too large: leave them null.",
    "poor_overlap": "Poor overlap: {share:.0%} of rows had almost no chance of arm {arm!r}. No "
    "weights can tell what it would do for them; leave such rows out.",
    "poor_balance": "Poor balance: after weighting, the arms still differ in {confounder!r} by "
    "{difference:.2f} standard deviations, so the effects may be confounded.",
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
        "evidence. Rows without a value count as one: if they are guests, leave the customer out "
        "of cluster."
    ),
    "unused_options": lambda options: (
        f"{listing(options)} would only have applied had the readings been too weak."
    ),
    # On money.
    "no_prices": "An arm has no purchase with both prices. So decisions take no money into "
    "account.",
    "no_unit_cost": "No purchase has a unit_cost, so decisions are by revenue.",
    "amounts_filled_in": _filled_in,
    "one_paid_price": _one_paid_price,
    "no_discount_seen": "The prices show no discount on the purchases of a treated arm, so "
    "treating seems to cost nothing. If it does, check price and paid_price, or set contact_cost.",
    "purchases_differ_in_price": _purchases_differ_in_price,
    # On intervals and forests.
    "few_clusters": "A few clusters dominate some intervals, which were widened for that "
    "(marked †).",
    "few_outcomes": "Some means rest on as few as {outcomes:.0f} outcomes other than 0. Where "
    "amounts are skewed, such intervals are too narrow.",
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
    "same_table": "This table seems to be the fit's own.",
    "treating_is_free": "Treating costs nothing here, so the budget does not bind. Give price with "
    "paid_price or contact_cost; or for a difference, contact_cost in the outcome's units.",
    "rows_without_estimate": "The model has no estimate for {rows:,} rows, which get no offer.",
    "rows_without_gain": lambda rows, count_as_zero: (
        f"Too few rows show the gains of {rows:,} with an offer, which "
        f"{'count as 0' if count_as_zero else 'are not known'}."
    ),
    "in_sample": "These gains are in-sample: the rows that chose the offers also value them, which "
    "flatters them. New data with treatments and outcomes gives an honest figure.",
    "worded_note": "{text}",
}
# The codes "worded_…" and this one hold sentences that a stored table or model came with.
_POOR_JOINS: dict[str, Wording] = {"poor_join": "{text}"}
_WORDINGS = _DOUBTS | _HINTS | _NOTES | _POOR_JOINS


def sentence(diagnostic: Diagnostic) -> str:
    """Return a diagnostic in words."""
    wording = _WORDINGS[diagnostic.code]
    return (wording.format if isinstance(wording, str) else wording)(**diagnostic.values)


def announce(diagnostic: Diagnostic) -> None:
    """Write a diagnostic to the log."""
    log.warning("%s", sentence(diagnostic))


def all_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return every diagnostic's sentence, except "mean_prices", which only loading a model adds."""
    return _worded(diagnostics, _WORDINGS.keys() - {"mean_prices"})


def doubts(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences that put the estimate in doubt."""
    return _worded(diagnostics, _DOUBTS)


def hints(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences on how another tree would change the advice."""
    return _worded(diagnostics, _HINTS)


def side_notes(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the sentences of the minor diagnostics, which a report lists below its answer."""
    return _worded(diagnostics, _NOTES)


def _worded(diagnostics: Iterable[Diagnostic], codes: Collection[str]) -> tuple[str, ...]:
    """Return the sentences of the diagnostics that have one of these codes, in their order."""
    return tuple(sentence(diagnostic) for diagnostic in diagnostics if diagnostic.code in codes)
