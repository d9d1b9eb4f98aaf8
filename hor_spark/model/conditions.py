"""Conditions on a feature's values, and the rules in words that describe a tree's nodes."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from decimal import ROUND_CEILING, Context, Decimal
from itertools import pairwise

from hor_spark.model.bins import MISSING_BIN, POOL_BIN, Feature
from hor_spark.model.tree import FittedModel, Path, Split

_SHORT_ENOUGH = 4  # a cut with at most this many significant digits is shown as it is


@dataclass(frozen=True)
class Condition:
    """A condition on one feature, such as "age <= 39".

    `bins` are the bins that satisfy it. `seen` are the bins that had rows in the node that was
    split.
    """

    feature: Feature
    bins: frozenset[int]
    seen: frozenset[int]

    @classmethod
    def of(cls, model: FittedModel, split: Split, left: bool) -> "Condition":
        """Return the condition that sends a row to the split's left child, or to its right one."""
        feature = model.feature(split.feature)
        bins = (
            frozenset(split.left_bins)
            if left
            else frozenset(range(feature.size)) - set(split.left_bins)
        )
        return cls(feature, bins, frozenset(split.seen_bins))

    @property
    def takes_missing(self) -> bool:
        return MISSING_BIN in self.bins

    @property
    def names_missing(self) -> bool:
        """Whether it takes missing values, and the node that was split had some."""
        return self.takes_missing and MISSING_BIN in self.seen

    @property
    def present(self) -> list[int]:
        """The bins that satisfy the condition, in order, without the bin of missing values."""
        return sorted(self.bins - {MISSING_BIN})

    def bounds(self) -> tuple[int | float | None, int | float | None]:
        """Return an ordered feature's exclusive lower and inclusive upper bound; None if open."""
        cuts, first, last = self.feature.cuts, self.present[0], self.present[-1]
        return cuts[first - 2] if first > 1 else None, cuts[last - 1] if last <= len(cuts) else None

    def categories(self, bins: frozenset[int]) -> list[str]:
        """Return the names of the categories in `bins`. The pool and the missing bin have none."""
        return [self.feature.categories[b - 2] for b in sorted(bins) if b > POOL_BIN]

    def text(self, alone: bool = False) -> str:
        """Return the condition in words, such as "age > 39 or missing".

        A text with "or missing" is put in brackets, unless the condition stands `alone`.
        """
        name = self.feature.name
        if self.bins & self.seen == {MISSING_BIN}:
            return f"{name} is missing"
        values = self._ordered_text() if self.feature.ordered else self._categories_text()
        if values is None:
            return f"{name} is not missing"
        if not self.names_missing:
            return values
        return f"{values} or missing" if alone else f"({values} or missing)"

    def _ordered_text(self) -> str | None:
        name = self.feature.name
        low, high = (None if b is None else value_text(self.feature, b) for b in self.bounds())
        if low and high:
            return f"{low} < {name} <= {high}"
        return f"{name} > {low}" if low else f"{name} <= {high}" if high else None

    def named_categories(self) -> tuple[list[str], bool]:
        """Return the categories that a rule names, and whether it names those that it excludes."""
        inside, outside = (
            self.categories(self.bins & self.seen),
            self.categories(self.seen - self.bins),
        )
        pooled = POOL_BIN in self.bins & self.seen
        # The side that takes unseen categories is named by what it leaves out, if that is shorter.
        negated = pooled or (POOL_BIN in self.bins and 0 < len(outside) < len(inside))
        return outside if negated else inside, negated

    def _categories_text(self) -> str | None:
        names, negated = self.named_categories()
        if not names:
            return None
        if len(names) == 1:
            return f"{self.feature.name} {'!=' if negated else '='} {_quoted(names[0])}"
        shown = map(_quoted, names)
        return f"{self.feature.name} {'not in' if negated else 'in'} {{{', '.join(shown)}}}"


def _quoted(category: str) -> str:
    """Return a category's name, in quotes if it would be ambiguous or unprintable in a rule."""
    bare = category and category == category.strip() and not set(category) & set(",{}'")
    return category if bare and category.isprintable() else repr(category)


def value_text(feature: Feature, cut: int | float) -> str:
    """Return a cut point as text: a date, a time, a duration or a number, by the feature's kind."""
    if feature.kind == "date":
        return (date(1970, 1, 1) + timedelta(days=cut)).isoformat()
    if feature.kind.endswith("timestamp"):
        moment = (datetime(1970, 1, 1) + timedelta(microseconds=cut)).isoformat(" ")
        return moment + ("Z" if feature.kind == "timestamp" else "")
    return str(timedelta(microseconds=cut)) if feature.kind == "duration" else repr(cut)


def with_short_cuts(model: FittedModel) -> FittedModel:
    """Return the tree for display, with its long cuts rounded up by at most a tenth of a bin."""
    return replace(model, features=tuple(map(_shortened, model.features)))


def _shortened(feature: Feature) -> Feature:
    """Return a numeric feature with each long cut rounded up to as few digits as its bin allows."""
    cuts = list(feature.cuts)
    if feature.kind != "number" or len(cuts) < 2:
        return feature
    widths = [above - cut for cut, above in pairwise(cuts)]
    for index, (cut, width) in enumerate(zip(feature.cuts, [*widths, widths[-1]], strict=True)):
        if isinstance(cut, float) and float(f"{cut:.{_SHORT_ENOUGH}g}") != cut:
            rounded = (float(Context(n, ROUND_CEILING).plus(Decimal(cut))) for n in range(1, 18))
            short = next((candidate for candidate in rounded if candidate - cut <= width / 10), cut)
            cuts[index] = int(short) if short % 1 == 0 and abs(short) < 2**53 else short
    return replace(feature, cuts=tuple(cuts))


def conditions_on(model: FittedModel, path: Path) -> list[Condition]:
    """Return the conditions that lead to the end of `path`, merged into one for each feature."""
    by_feature: dict[str, Condition] = {}
    for split, left in path:
        condition = Condition.of(model, split, left)
        if earlier := by_feature.get(split.feature):
            condition = replace(earlier, bins=earlier.bins & condition.bins)
        by_feature[split.feature] = condition
    return list(by_feature.values())


def rule_text(model: FittedModel, path: Path) -> str:
    """Return a node's rule, such as "age > 39 and city = Oslo". The root's is "everybody"."""
    conditions = conditions_on(model, path)
    return " and ".join(own.text(len(conditions) == 1) for own in conditions) or "everybody"
