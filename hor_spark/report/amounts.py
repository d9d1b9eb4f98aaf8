"""The first screen's sentences on what the advice earns and costs, and on how sure that is."""

from dataclasses import replace

from hor_spark.policy.actions import CANNOT_TELL, TREAT
from hor_spark.report.doses import best_depths
from hor_spark.report.formatting import (
    factor_text,
    in_currency,
    percent,
    rounded,
    share_text,
    spanned,
)
from hor_spark.report.headline import is_all_withheld
from hor_spark.report.summary import Summary


def earnings(summary: Summary) -> list[str]:
    """Return what the advice earns and costs. It is empty where no amount is known."""
    if is_all_withheld(summary):
        return []
    lead = summary.stakes.lead
    if summary.ranges and lead.gain.ci_low is None:
        return ["We cannot give an amount: the logs show discounts only for people who bought."]
    sentences = []
    if lead.gain.estimate is not None and lead.gain.ci_low is not None:
        is_past = summary.stakes.of_past_discounts
        sentences.append(
            (_of_past_discounts if is_past else _of_treating)(summary, lead.gain.estimate)
        )
    return sentences + best_depths(summary)


def _money(summary: Summary, value: float) -> str:
    return rounded(abs(value), summary.currency)


def _share_of_sales(summary: Summary, gain: float) -> str:
    if not summary.sales:
        return ""
    share = abs(gain) / summary.sales
    text = f"{share:.1%}" if 0.0005 <= share < 0.095 else share_text(share)
    return f", a sum equal to {text} of total sales"


def _of_past_discounts(summary: Summary, gain: float) -> str:
    lead = summary.stakes.lead
    which = "the discounts" if lead.rows == summary.rows else "the discounts that you should keep"
    basis = "profit" if summary.steps and summary.steps.is_profit else "revenue"
    is_open = (lead.gain.ci_low or 0) < 0 < (lead.gain.ci_high or 0)
    bound = "at least " * summary.stakes.is_least_loss
    sentence = (
        f"{'our best estimate is that ' * is_open}{which} {'raised' if gain > 0 else 'lowered'} "
        f"{basis} by {bound}{_money(summary, gain)}{_share_of_sales(summary, gain)}."
    )
    sentence = f"Over {summary.period}, {sentence}" if summary.period else sentence
    return (
        f"{sentence[0].upper()}{sentence[1:]} That is after paying for "
        f"{_money(summary, lead.cost or 0)} of discounts."
    )


def _of_treating(summary: Summary, gain: float) -> str:
    """Return what treating the lead's rows brings, against treating none of them."""
    lead, words = summary.stakes.lead, summary.words
    whom = f"{'all' if lead.rows == summary.rows else 'these'} {lead.rows:,} {words.units}"
    whom += f" of {summary.period}" if summary.period else ""
    subject = f"For {whom}, that"
    if not summary.stakes.with_action(TREAT):
        offer = f"“{lead.arm}”" if summary.several_arms and lead.arm else words.treatment
        subject = f"Our best estimate is that giving {offer} to {whom}"
    result = _change_in_outcome(summary, gain)
    if summary.is_priced:
        result = f"{'raise' if gain > 0 else 'lower'} {summary.decision.basis} by "
        result += _money(summary, gain) + _share_of_sales(summary, gain)
    elif summary.has_costs:  # the gain is in the outcome's units, less the cost
        result = f"{'gain' if gain > 0 else 'lose'} {_money(summary, gain)} in “{summary.outcome}”"
    cost = f" That is after paying {_money(summary, lead.cost or 0)} for {words.treatment}."
    return f"{subject} would {result}.{cost * bool(lead.cost)}"


def _is_a_rise(summary: Summary, gain: float) -> bool:
    return (gain > 0) == (summary.goal == "higher")


def _change_in_outcome(summary: Summary, gain: float) -> str:
    size, rises = rounded(abs(gain)), _is_a_rise(summary, gain)
    if summary.scale.numeric_outcome:
        return f"{'raise' if rises else 'lower'} total “{summary.outcome}” by {size}"
    change = f"mean {size} {'more' if rises else 'fewer'} cases of “{summary.outcome}”"
    effect = summary.overall[0]
    if summary.splits or summary.forest or summary.several_arms or effect.treated_rate is None:
        return change
    rates = map(percent, (effect.treated_rate, effect.control_rate))
    return change + " (a rate of {} instead of {})".format(*rates)


def net_return(summary: Summary) -> list[str]:
    """Return a sentence on how much of a discount's extra sales are new, if that was measured."""
    returns = summary.net
    if summary.decision.reason or not (returns and returns.net and summary.steps):
        return []
    gross, net = returns.gross.estimate, returns.net.estimate
    low, high = returns.net.ci_low, returns.net.ci_high
    if gross is None or net is None or low is None or high is None or high - low > 2 * gross:
        return []  # so unsure a figure explains nothing

    def cents(value: float) -> str:
        return in_currency(f"{abs(value):.2f}", summary.currency)

    one = in_currency("1", summary.currency)
    sentence = f"Each {one} of discount added {cents(gross)} in sales of the discounted product."
    if net >= gross:
        sentence += f" With its other products, the store gained {cents(net)} in sales."
    else:
        losses = {"on other products": returns.switched, "in later weeks": returns.borrowed}
        spent = " and ".join(
            f"{cents(loss.estimate)} {'less' if loss.estimate > 0 else 'more'} {where}"
            for where, loss in losses.items()
            if loss and loss.estimate
        )
        result = f"gained only {cents(net)}" if net > 0 else f"lost {cents(net)}"
        sentence += f" But shoppers spent {spent}, so the whole store {result} in sales."
    profit = net - summary.steps.goods
    if not (summary.steps.is_profit and 0 < profit < net):
        return [sentence]
    return [
        f"{sentence} After paying for the goods, you got back {'only ' * (profit < 1)}"
        f"{cents(profit)} for each {one}, a {'loss' if profit < 1 else 'gain'} of "
        f"{cents(profit - 1)}."
    ]


def sureness(summary: Summary) -> str:
    """Return a paragraph on how sure the amount is."""
    if is_all_withheld(summary):
        return ""
    gain, sentences = summary.stakes.lead.gain, []
    # Receipts give their amounts with an interval, even where the segments get only ranges.
    is_a_range = summary.ranges and not summary.stakes.of_past_discounts
    if is_a_range:
        sentences.append(possible_effects(summary))
    if gain.ci_low is not None and gain.ci_high is not None:
        if gain.ci_low < 0 < gain.ci_high:
            sentences.append("It could go either way.")
        opening = "The" if is_a_range else "We are 95% sure that the"
        sentences.append(f"{opening} {_between(summary, gain.ci_low, gain.ci_high)}.")
    elif summary.scale.dose and not summary.ranges:
        sentences.append("Advice is given only where we are 95% sure of the direction.")
    if summary.splits and summary.interval_kind == "in-sample" and not summary.ranges:
        sentences.append("Expect a little less on new data, since this data chose the segments.")
    return " ".join(sentences)


def _between(summary: Summary, low: float, high: float) -> str:
    """Return an interval in words, such as "loss is between $50 and $200"."""

    def kind(value: float) -> str:
        if summary.has_costs:
            return "gain" if value > 0 else "loss"
        return "rise" if _is_a_rise(summary, value) else "fall"

    def in_cases(value: float) -> str:
        return f"{rounded(abs(value))} {'more' if _is_a_rise(summary, value) else 'fewer'} cases"

    are_cases = not (summary.has_costs or summary.scale.numeric_outcome)
    if summary.stakes.is_least_loss:
        return f"loss is at least {_money(summary, high)}"
    if low * high > 0:
        smallest, largest = (_money(summary, end) for end in sorted((low, high), key=abs))
        return f"{'number' if are_cases else kind(low)} is between {smallest} and {largest}"
    if are_cases:
        return f"result is between {in_cases(low)} and {in_cases(high)}"
    worst, best = (f"a {kind(end)} of {_money(summary, end)}" for end in (low, high))
    return f"result is between {worst} and {best}"


def possible_effects(summary: Summary) -> str:
    """Return what the paper's range says of a discount's effect on the chance of a purchase."""
    ratio = summary.decision.risk_ratio
    if ratio.ci_low is None:
        return "The logs put no limit on a discount's effect."
    # Without a stated belief, the range assumes that a discount never lowers that chance.
    if ratio.ci_low <= 1 and not summary.states_belief and ratio.ci_high is None:
        return "The discounts may bring no extra purchases at all, or very many."
    change = spanned(replace(ratio, estimate=None), factor_text)
    return f"A discount changes the chance of a purchase by {change}."


def next_step(summary: Summary) -> str:
    """Return what would settle the groups for which the data cannot tell, or "" without any."""
    if summary.advice and summary.advice.by_rows and not is_all_withheld(summary):
        return "The command “hor-spark policy” lists who is picked."
    if all(group.reason for group in summary.stakes.with_action(CANNOT_TELL)):
        return ""
    if not summary.ranges or summary.receipts:
        if summary.words.is_shelf:
            return "A test with randomly chosen discounts would give a clearer answer."
        if not summary.test_size:
            return "A larger test would give a clearer answer."
        size = f"{rounded(summary.test_size)} {summary.words.units}"
        return f"A new test of about {size} would probably settle what is still open."
    if any(diagnostic.code == "witnesses_available" for diagnostic in summary.diagnostics):
        return (
            "Did everyone who viewed a product at the same time see the same price? If so, ask "
            "your analyst to run this again. For the analyst: --unbought witness"
        )
    plan = next((plan for plan in summary.ranges.audit_plans if plan.rows), None)
    size, ratio = (f"about {rounded(plan.rows or 0)}", plan.ratio) if plan else ("some", 2)
    return (
        f"Look up the discounts of {size} visits without a purchase. (For the analyst: hor-spark "
        f"plan-audit MODEL --ratio {ratio:g} --output FILE picks them.)"
    )
