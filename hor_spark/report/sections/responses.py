"""Each segment's response in everyday terms, such as "+78%". The terminal prints this table."""

from collections.abc import Callable

from hor_spark.model.estimates import Interval
from hor_spark.report.formatting import factor_text, in_currency, number, spanned
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import EffectSummary, Summary

BRACKETS = "Brackets hold the likely range: we are 95% sure that the truth lies within it."
_PRICE_CUT = 0.9  # an elasticity is shown as the effect of this factor on the price
_SMALL_STEP = 0.1  # a slope is shown for this step, if the doses span less than 1


def response_scale(summary: Summary) -> tuple[str, Callable[[float], str]]:
    """Return what an effect means in words, and the function that formats one as that."""
    scale, outcome = summary.scale, f"“{summary.outcome}”"
    if scale.dose and scale.dose.of_price:
        return "change in sales at a price 10% lower", lambda value: factor_text(
            _PRICE_CUT ** max(value, -100)
        )
    if scale.dose:
        bands = summary.overall[0].response.bands if summary.overall[0].response else ()
        step = _SMALL_STEP if bands and bands[-1].depth - bands[0].depth < 1 else 1
        meaning = f"change in {outcome} for {step:g} more “{summary.treatment}”"
        return meaning, lambda value: factor_text(max(value, 0) ** step)
    if scale.is_ratio:
        outcome = "a purchase" if summary.words.is_shelf and not scale.fits_rates else outcome
        kind = "odds" if scale.of_odds else "rate" if scale.fits_rates else "chance"
        return f"change in the {kind} of {outcome}", factor_text
    if scale.is_money:
        return f"average {summary.measure}", lambda v: in_currency(number(v), summary.currency)
    return f"change in average {outcome}", lambda value: "+" * (value > 0) + number(value)


def response_text(summary: Summary, effect: EffectSummary) -> str:
    """Return an effect with its interval or range, on the scale of `response_scale`."""
    low, high = effect.ends
    if summary.scale.dose and summary.scale.dose.of_price and None not in (low, high):
        low, high = high, low  # a lower elasticity is a larger response
    if effect.range and not summary.states_belief and low is not None:
        low = max(low, summary.scale.neutral)  # the range assumes that a discount never hurts
    estimate = None if effect.range else effect.interval.estimate
    return spanned(Interval(estimate, low, high), response_scale(summary)[1])


def responses(summary: Summary) -> Section:
    """Return the table of each segment's size, response and action."""
    words, rows = summary.words, []
    for group in summary.groups:
        leading = [group.id, summary.name_of(group.rule), summary.size_of(group.rows)]
        for effect in group.effects:
            is_decided = effect.arm == group.decision.arm
            # A forest's advice is for each subject, and not for all of them together.
            action = [words.actions[group.decision.action] * is_decided] * (not summary.forest)
            arm = [effect.arm] * summary.several_arms
            rows.append([*leading, *arm, response_text(summary, effect), *action])
            leading = ["", "", ""]
    arm = [words.noun] * summary.several_arms
    headers = [">id", "where" if words.is_shelf else "who", ">size", *arm]
    caption = "" if summary.ranges else BRACKETS
    if any((own := group.effects[0].response) and own.disagrees for group in summary.groups):
        caption += " These are averages: some sizes of discount did clearly better or worse."
    if not (summary.splits or summary.forest):
        caption = f"The data shows no segments that clearly respond differently. {caption}"
    headers += [f">{response_scale(summary)[0]}"] + ["advice"] * (not summary.forest)
    if summary.forest:  # it has no segments to number
        return Section("Overall", headers[1:], [row[1:] for row in rows], caption)
    return Section("Segments", headers, rows, caption.strip())
