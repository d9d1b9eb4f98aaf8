"""A report's headline: what to do, and for whom."""

from hor_spark.model.effects import DoseScale
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, OUTCOME, TREAT, verdict_of
from hor_spark.policy.advice import AdvisedGroup
from hor_spark.report.formatting import number, share_text
from hor_spark.report.summary import Summary

_MOST_NAMED = 3  # the headline names at most this many groups, and otherwise points to the table
_MOST_LETTERS = 130  # it also does so if their rules together are longer than this


def is_all_withheld(summary: Summary) -> bool:
    return all(group.reason for group in summary.stakes.groups)


def headline(summary: Summary) -> str:
    """Return the advice, such as: Give the offer to customers whose “age” is at most 39."""
    words, stakes = summary.words, summary.stakes
    if is_all_withheld(summary):
        return f"Do not act on this data yet: it cannot show whether {_it_works(summary)}."
    if for_each := _for_each_subject(summary):
        return for_each
    treated, untreated = stakes.with_action(TREAT), stakes.with_action(DO_NOT_TREAT)
    if not (treated or untreated):
        return _undecided(summary)
    if (scale := summary.scale.dose) and not _is_about_profit(summary):
        return _of_doses(summary, scale)
    rest_is_open = bool(stakes.with_action(CANNOT_TELL))
    if not treated:
        if not rest_is_open:
            return _for_nobody(summary)
        verb = "Stop the discounts" if words.is_shelf else f"Do not give {_offer(summary)}"
        return f"{verb} {whom(summary, untreated)}. For the rest, the data cannot tell."
    sentences = [
        _treating(summary, [group for group in treated if group.arm == arm])
        for arm in dict.fromkeys(group.arm for group in treated)
    ]
    if untreated:
        stop = "Stop the discounts" if words.is_shelf else "Give nothing"
        others = "everywhere else" if words.is_shelf else "to the rest"
        sentences.append(f"{stop} {whom(summary, untreated) if rest_is_open else others}.")
    return " ".join(sentences + ["For the rest, the data cannot tell."] * rest_is_open)


def _is_about_profit(summary: Summary) -> bool:
    """Whether a dose's verdict is on discounts that come and go on a shelf, at a known cost."""
    return summary.words.is_shelf and bool(summary.steps and summary.steps.is_profit)


def _offer(summary: Summary, arm: str | None = None) -> str:
    """Name the treatment, by its arm if there are several."""
    if summary.several_arms:
        return f"“{arm}”" if arm else f"any of the {summary.words.noun}s"
    return summary.words.treatment


def _treating(summary: Summary, groups: list[AdvisedGroup]) -> str:
    """Return the advice for groups to treat with one arm."""
    target = whom(summary, groups)
    if summary.words.is_shelf and not summary.several_arms:
        return f"Keep discounting {target.removeprefix('for ')}."
    return f"Give {_offer(summary, groups[0].arm)} {target}."


def whom(summary: Summary, groups: list[AdvisedGroup], preposition: str = "to") -> str:
    """Return "to customers whose…" or, for a shelf, "where…". Long rules are left to the table."""
    words = summary.words
    preposition = "for" if words.is_shelf else preposition
    if sum(group.rows for group in groups) == summary.rows:
        return f"{preposition} all {words.subjects}"
    rules = [summary.in_words(group.rule) for group in groups]
    if len(rules) > _MOST_NAMED or sum(map(len, rules)) > _MOST_LETTERS:
        label = words.actions[groups[0].action]
        if summary.several_arms and groups[0].action == TREAT:
            label = groups[0].arm or label
        return f"{preposition} the {words.subjects} marked “{label}” in the table below"
    if words.is_shelf:
        return f"where {', or where '.join(rules)}"
    return f"{preposition} {words.subjects} whose {', or whose '.join(rules)}"


def _it_works(summary: Summary) -> str:
    """Return the question that the fit asks, such as "the offer pays"."""
    words = summary.words
    if words.is_shelf:
        return "the discounts pay" if summary.is_priced else "the discounts raise sales"
    subject = words.treatment
    if summary.scale.dose:
        subject = f"a higher “{summary.treatment}”"
    elif summary.several_arms:
        subject = _offer(summary)
    return f"{subject} {'pays' if summary.has_costs else _helps(summary)}"


def _helps(summary: Summary, is_helpful: bool = True) -> str:
    lowers = (summary.goal == "lower") == is_helpful
    return f"{'reduces' if lowers else 'increases'} “{summary.outcome}”"


def _it_fails(summary: Summary) -> str:
    """Return the opposite of `_it_works`, such as "the offer costs more than it brings"."""
    if summary.words.is_shelf:
        return "the discounts lose money" if summary.is_priced else "the discounts lower sales"
    subject = summary.words.treatment
    if summary.scale.dose:
        subject = f"a higher “{summary.treatment}”"
    elif summary.several_arms:
        subject = f"every {summary.words.noun}"
    result = "costs more than it brings" if summary.has_costs else _helps(summary, False)
    return f"{subject} {result}"


def _for_nobody(summary: Summary) -> str:
    if summary.words.is_shelf:
        why = _it_fails(summary).replace("the discounts", "they")
        return f"Stop the discounts on all products: {why}."
    verb = "Make no offer" if summary.words.setting == "campaign" else "Treat nobody"
    return f"{verb}: {_it_fails(summary)}."


def _undecided(summary: Summary) -> str:
    """Return the headline where no group has a verdict, though all of them together may."""
    words, overall = summary.words, summary.decision.action
    if overall == CANNOT_TELL:
        return f"The data cannot tell whether {_it_works(summary)}, so change nothing yet."
    where = "where" if words.is_shelf else f"for which {words.subjects}"
    result = _it_works(summary) if overall == TREAT else _it_fails(summary)
    return f"Taken as a whole, {result}, but the data cannot tell {where}."


def _for_each_subject(summary: Summary) -> str:
    """Return a forest's advice, or "" for a tree and for a forest that tells nobody apart."""
    forest, words = summary.forest, summary.words
    if not forest or (summary.reports.market and summary.reports.market.method):
        return ""  # with a market's method, all rows have one net return
    offer = f"the best {words.noun}" if summary.several_arms else words.treatment
    if summary.advice and summary.advice.by_rows:
        total = summary.advice.total
        if not total.rows:
            return f"Give {words.treatment} to nobody: no gain is expected for anyone."
        picked = (
            f"the {share_text(total.rows / summary.rows)} of {words.units} that the model picks"
        )
        if verdict_of(total.gain) == TREAT:
            return f"Give {offer} to {picked}."
        return f"The data cannot tell whether {_it_works(summary)}, even for {picked}."
    if not summary.reports.ranks_well:
        return ""
    column = "hor_effect_{}" if summary.several_arms else "hor_effect"
    side = "below" if summary.goal == "lower" else "above"
    conditions = [
        f"{column.format(arm)} is {side} {number(value)}"
        for arm, value in forest.treat_above.items()
        if value is not None
    ]
    picked = f"{words.units} whose score {', or '.join(conditions)}"
    return f"Give {offer} to {picked}." if conditions else ""


def _of_doses(summary: Summary, scale: DoseScale) -> str:
    """Return where a lower price or a larger dose helps, and where it does not."""
    more = "a lower price" if scale.of_price else f"a higher “{summary.treatment}”"
    basis = summary.decision.basis
    results = {TREAT: f"raises {basis}", DO_NOT_TREAT: f"lowers {basis}"}
    if basis == OUTCOME:
        results = {TREAT: _helps(summary), DO_NOT_TREAT: _helps(summary, False)}
    clauses = [
        f"{result} {whom(summary, groups, 'for')}"
        for action, result in results.items()
        if (groups := summary.stakes.with_action(action))
    ]
    rest = " For the rest, the data cannot tell." * bool(summary.stakes.with_action(CANNOT_TELL))
    return f"{more[0].upper()}{more[1:]} {', and '.join(clauses)}.{rest}"
