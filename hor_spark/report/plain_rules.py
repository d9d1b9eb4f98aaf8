"""A segment's rule as a manager would say it, such as: “age” is at most 39 and “city” is Oslo."""

from hor_spark.model.bins import MISSING_BIN
from hor_spark.model.conditions import Condition, conditions_on, value_text
from hor_spark.model.tree import FittedModel, Path

_MOST_NAMED = 5  # categories. The report's table of segments has them all.
_EXAMPLES = 3  # of a longer list


def plain_rule(model: FittedModel, path: Path) -> str:
    """Return the rule for the node at the end of `path`. The root's is empty."""
    parts = [f"“{own.feature.name}” is {_values(own)}" for own in conditions_on(model, path)]
    return (", and " if any(" or " in part for part in parts) else " and ").join(parts)


def joined(names: list[str], conjunction: str = "and") -> str:
    """Return names as a list in prose: "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _values(condition: Condition) -> str:
    if condition.bins & condition.seen == {MISSING_BIN}:
        return "blank"
    values = _span(condition) if condition.feature.ordered else _categories(condition)
    if values is None:
        return "not blank"
    says_blank = condition.names_missing and not values.startswith("anything but")
    return f"{values} or blank" if says_blank else values


def _span(condition: Condition) -> str | None:
    feature, bounds = condition.feature, condition.bounds()
    low, high = (None if bound is None else value_text(feature, bound) for bound in bounds)
    is_time = feature.kind not in ("number", "duration")
    over, up_to = ("after", "no later than") if is_time else ("over", "at most")
    if low and high:
        return f"{over} {low} but {up_to} {high}"
    if bounds[1] == 0 and feature.cuts == (0,):  # a flag
        return "0"
    return f"{over} {low}" if low else f"{up_to} {high}" if high else None


def _categories(condition: Condition) -> str | None:
    names, is_negated = condition.named_categories()
    if not names:
        return None
    if len(names) > _MOST_NAMED:
        examples, more = ", ".join(names[:_EXAMPLES]), len(names) - _EXAMPLES
        if is_negated:
            return f"anything but {examples} and {more} more"
        return f"{examples} or one of {more} more"
    return "not " * is_negated + joined(names, "or")
