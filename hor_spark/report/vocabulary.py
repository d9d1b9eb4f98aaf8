"""The words that fit the data: a shelf's, a campaign's or a trial's."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from hor_spark.model.amounts import AMOUNTS
from hor_spark.model.people import snake_case
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, PROFIT, PURCHASES, REVENUE, TREAT

_CLINICAL = (
    r"(^|_)(rx|patient|placebo|drug|death|dead|died|mortal|surviv|relapse|remission|infect|stroke"
    r"|tumou?r|cancer|therap|vaccin|cured|hospital)"
)
_COMMERCIAL = (
    r"mail|offer|promo|coupon|voucher|discount|campaign|customer|purchase|bought|buy|conver|spend"
    r"|sales|revenue|churn|subscri|click"
)


class Vocabulary(NamedTuple):
    """What a report calls the treatment, and those who get it."""

    setting: str  # a value of the option `setting`
    treatment: str  # such as "the offer"
    subjects: str  # such as "customers"
    units: str  # what the table's rows are called when they are counted

    @property
    def is_shelf(self) -> bool:
        return self.setting == "shelf"

    @property
    def noun(self) -> str:
        """The treatment without its article, such as "offer"."""
        return self.treatment.removeprefix("the ")

    @property
    def question(self) -> str:
        """The report's title."""
        if self.is_shelf:
            return "Do the discounts pay?"
        return f"Who should get {self.treatment}?"

    @property
    def actions(self) -> dict[str, str]:
        """The label for each action."""
        verb = {"shelf": "discount", "campaign": "offer"}.get(self.setting, "treat")
        return {TREAT: verb, CANNOT_TELL: CANNOT_TELL, DO_NOT_TREAT: f"do not {verb}"}


def vocabulary_of(model: FittedModel) -> Vocabulary:
    """Return the words for the stated `setting`, or else for the one that the data suggests."""
    options, reports = model.options, model.reports
    setting = options["setting"] or _setting_of(model)
    if setting == "shelf":
        has_visits = reports.funnel or options["unbought"]
        return Vocabulary(
            setting, "the discount", "products", "visits" if has_visits else "records"
        )
    treatment, subjects = {
        "campaign": ("the offer", "customers"),
        "trial": ("the treatment", "patients"),
    }.get(setting, ("the treatment", "participants"))
    # Where one subject has many rows, a count of rows is no count of subjects.
    has_repeats = options["cluster"] or options["within"]
    return Vocabulary(setting, treatment, subjects, "records" if has_repeats else subjects)


def _setting_of(model: FittedModel) -> str:
    options, reports, dose = model.options, model.reports, model.effect.dose
    if reports.funnel or reports.market or options["unbought"] or (dose and dose.of_price):
        return "shelf"
    if any(options.get(name) is not None for name in AMOUNTS):
        return "campaign"
    names = " ".join(f"_{snake_case(name)}" for name in (*_columns(options), *model.arms))
    if re.search(_CLINICAL, names):
        return "trial"
    return "campaign" if re.search(_COMMERCIAL, names) else "experiment"


def _columns(options: Mapping[str, Any]) -> list[str]:
    return [options["treatment"], options["outcome"], *options["cluster"], *options["id"]]


def measure_of(basis: str, outcome: str, goal: str) -> str:
    """Return the unit of a gain in words, for a decision's `basis`, outcome column and goal."""
    if basis in (PROFIT, REVENUE):
        return f"extra {basis}"
    if basis == PURCHASES:  # any yes/no outcome
        return f"cases of “{outcome}” avoided" if goal == "lower" else f"extra cases of “{outcome}”"
    return f"{'fall' if goal == 'lower' else 'rise'} in “{outcome}”"
