"""The report's first screen: what to do, what that earns and costs, and how sure that is.

It is written for a manager, so it uses no word from the glossary. `findings.py` has the rest.
"""

from typing import NamedTuple

from hor_spark.model.diagnostics import CORRECTED
from hor_spark.model.funnel import OPENING_WEEKS
from hor_spark.model.scope import NO_OVERLAP, WITHOUT_OVERLAP
from hor_spark.policy.actions import DO_NOT_TREAT
from hor_spark.report import amounts
from hor_spark.report.doses import on_margins
from hor_spark.report.formatting import plural, share_text
from hor_spark.report.headline import headline, is_all_withheld, whom
from hor_spark.report.plain_rules import joined
from hor_spark.report.summary import Summary
from hor_spark.report.wording import corrections, doubts, finding

_LARGE_SHARE = 0.1  # leaving out this share of the rows or visits is worth a warning


class Brief(NamedTuple):
    """The first screen's sentences, in the order in which they are shown."""

    title: str
    source: str  # what the data covers
    headline: str
    warnings: list[str]  # why advice is withheld, and what else puts it in doubt
    earnings: list[str]
    reasons: list[str]  # how the amount comes about
    sureness: str
    next_step: str
    corrections: list[str]
    assumption: str


def brief(summary: Summary) -> Brief:
    """Return the first screen of a model's report."""
    is_withheld = is_all_withheld(summary)
    return Brief(
        title=summary.words.question,
        source=_source(summary),
        headline=headline(summary),
        warnings=[
            *_poor_joins(summary),
            *_held_back(summary),
            *([] if is_withheld else _left_out(summary)),
            *_weak_evidence(summary),
        ],
        earnings=amounts.earnings(summary),
        reasons=[] if is_withheld else amounts.net_return(summary) + _hints(summary),
        sureness=amounts.sureness(summary),
        next_step=amounts.next_step(summary),
        corrections=list(corrections(summary.diagnostics)),
        assumption="" if is_withheld else " ".join([_assumption(summary), *_uncounted(summary)]),
    )


def _source(summary: Summary) -> str:
    funnel = summary.reports.funnel
    size = f"{summary.rows:,} {summary.words.units}"
    if funnel and funnel.receipts:
        size = (
            f"{funnel.lines.rows_out:,} lines of receipts. We used "
            f"{plural(funnel.receipts.opening_weeks, 'week')} to learn customers' habits, and then "
            f"measured the next {summary.period}"
        )
    elif summary.period:
        size += f" over {summary.period}"
    sentences = [f"Based on {size}."]
    arms = [f"“{effect.arm}”" for effect in summary.overall]
    if not summary.scale.dose and (summary.control, arms) != ("0", ["“1”"]):
        sentences.append(f"We compare {joined(arms)} with “{summary.control}”.")
    elif not summary.words.is_shelf:
        sentences.append(f"{summary.words.treatment.capitalize()} is “{summary.treatment}”.")
    if summary.is_priced and not summary.currency and summary.stakes.lead.gain.ci_low is not None:
        sentences.append("Money is in the currency of your prices; set currency to label it.")
    return " ".join(sentences)


def _poor_joins(summary: Summary) -> list[str]:
    funnel = summary.reports.funnel
    return [str(join) for join in (funnel.poor_joins if funnel else None) or ()]


def _weak_evidence(summary: Summary) -> list[str]:
    """Return why the fit fell back on ranges, if it did."""
    instrument = summary.reports.instrument
    if not (instrument and instrument.reason):
        return []
    if not summary.receipts:
        return [instrument.reason]
    return [
        "The receipts have too few clear discounts to show which products or customers respond. "
        "Use a longer period, with each line's discount or regular price."
    ]


def _held_back(summary: Summary) -> list[str]:
    """Return why advice is withheld, and for whom if that is not everybody."""
    sentences = []
    for diagnostic in filter(lambda own: doubts([own]), summary.diagnostics):
        groups = [group for group in summary.stakes.groups if group.reason == diagnostic.code]
        target = "" if is_all_withheld(summary) or not groups else whom(summary, groups, "for")
        sentences.append(f"There is no advice {target}. " * bool(target) + finding(diagnostic))
    return sentences


def _left_out(summary: Summary) -> list[str]:
    """Return a warning for each step that left a large share of the rows out."""
    left_out = dict(summary.left_out)
    if any((d.code, d.outcome) == (NO_OVERLAP, CORRECTED) for d in summary.diagnostics):
        left_out.pop(WITHOUT_OVERLAP, None)  # that check has a sentence of its own
    warnings, dropped = [], sum(left_out.values())
    if dropped >= _LARGE_SHARE * (summary.rows + dropped):
        reasons = joined([f"{rows:,} with {why}" for why, rows in left_out.items()])
        warnings.append(
            f"We left out {share_text(dropped / (summary.rows + dropped))} of the records "
            f"({reasons}). Fill those in, since the advice may not hold for them."
        )
    visits = summary.reports.funnel and summary.reports.funnel.visits
    if visits and visits.rows_out < (1 - _LARGE_SHARE) * visits.rows_in:
        why = max(visits.removed, key=visits.removed.__getitem__).replace("_", " ")
        warnings.append(
            f"We left out {share_text(1 - visits.rows_out / visits.rows_in)} of the visits, most "
            f"of them for the reason “{why}”. All figures describe the other visits."
        )
    return warnings


def _hints(summary: Summary) -> list[str]:
    """Return the hints on options that could change the advice, such as `goal="lower"`."""
    sentences = [*(summary.hints or ()), *on_margins(summary)]
    by_rows = summary.advice and summary.advice.by_rows
    if summary.forest and not (by_rows or summary.reports.ranks_well):
        sentences.append(
            "We could not confirm that the model's individual scores are better than chance, so "
            "do not target by them."
        )
    lowers = any(group.decision.action == DO_NOT_TREAT for group in summary.groups)
    if lowers and summary.goal == "higher" and not summary.has_costs:
        sentences.append(
            f"This takes more “{summary.outcome}” to be better. If it is a harm, set "
            'goal="lower", which reverses the advice.'
        )
    return sentences


def _assumption(summary: Summary) -> str:
    """Return what the advice rests on, in short. The details have it in full."""
    treatment = summary.words.treatment
    if summary.ranges and not summary.stakes.of_past_discounts:
        if summary.states_belief:
            return "This assumes that what you stated about the unseen discounts is true."
        return "We assume only that a discount never makes someone less likely to buy."
    if summary.unbought == "witness" or summary.receipts:
        is_short = summary.receipts and summary.receipts.opening_weeks < OPENING_WEEKS
        return (
            "We assume that everyone saw the same shelf price. If you discounted products just "
            "when they would have sold well anyway, the true result is worse."
            + " The receipts cover under 26 weeks, so they may miss buying ahead."
            * bool(is_short)
        )
    if summary.unbought:
        return {
            "audit": "This assumes that the visits which were looked up are a random sample.",
            "untargeted": "This assumes that discounts went to visits at random.",
        }.get(summary.unbought, "This assumes that your test changed sales only by its discount.")
    scale = summary.scale.dose
    what = f"{treatment} was given"
    if scale:
        what = "prices were set" if scale.of_price else f"“{summary.treatment}” was set"
    if not summary.covariates:
        return f"This assumes that in your past data, {what} at random."
    names = joined([f"“{name}”" for name in summary.covariates])
    if summary.words.is_shelf:
        return f"We allowed for {names}, and assume that nothing else moved both prices and sales."
    return f"This assumes that {what} at random among those alike in {names}."


def _uncounted(summary: Summary) -> list[str]:
    """Return a sentence on the losses that a shelf's gain leaves out."""
    returns, market = summary.net, summary.reports.market
    if not summary.words.is_shelf or summary.ranges or (returns and returns.borrowed):
        return []
    is_net = market and (market.method != "receipts" or (returns and returns.net))
    if is_net:
        return ["Shoppers who stocked up may also buy less later, which we could not measure."]
    return ["We could not measure switching or stocking up, so the true result may be worse."]
