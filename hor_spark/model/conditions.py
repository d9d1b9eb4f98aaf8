"""A split's side as a condition on values, and a path of them as a rule in words."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from decimal import ROUND_CEILING, Context, Decimal
from itertools import pairwise

from hor_spark.model.bins import MISSING_BIN, POOL_BIN, Feature
from hor_spark.model.tree import FittedModel, Path, Split

_MOST_NAMED = 8  # longer lists are cut short where they are only a label
_SHORT_ENOUGH = 4  # significant digits


@dataclass(frozen=True)
class Condition:
    """The bins of one feature that a node takes, and those that had rows when it was split."""

    feature: Feature
    bins: frozenset[int]
    seen: frozenset[int]

    @classmethod
    def of(cls, model: FittedModel, split: Split, left: bool) -> "Condition":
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
    def present(self) -> list[int]:
        return sorted(self.bins - {MISSING_BIN})

    def bounds(self) -> tuple[int | float | None, int | float | None]:
        """Return an ordered feature's (exclusive) lower and (inclusive) upper bound."""
        cuts, first, last = self.feature.cuts, self.present[0], self.present[-1]
        return cuts[first - 2] if first > 1 else None, cuts[last - 1] if last <= len(cuts) else None

    def categories(self, bins: frozenset[int]) -> list[str]:
        return [self.feature.categories[b - 2] for b in sorted(bins) if b > POOL_BIN]

    def text(self, short: bool = False, alone: bool = False) -> str:
        """Return it in words. Unless it stands `alone`, an "or" is put in brackets."""
        name = self.feature.name
        if self.bins & self.seen == {MISSING_BIN}:
            return f"{name} is missing"
        values = self._ordered_text() if self.feature.ordered else self._categories_text(short)
        if values is None:
            return f"{name} is not missing"
        if not (self.takes_missing and MISSING_BIN in self.seen):
            return values
        return f"{values} or missing" if alone else f"({values} or missing)"

    def _ordered_text(self) -> str | None:
        name = self.feature.name
        low, high = (None if b is None else value_text(self.feature, b) for b in self.bounds())
        if low and high:
            return f"{low} < {name} <= {high}"
        return f"{name} > {low}" if low else f"{name} <= {high}" if high else None

    def _categories_text(self, short: bool) -> str | None:
        inside, outside = (
            self.categories(self.bins & self.seen),
            self.categories(self.seen - self.bins),
        )
        pooled = POOL_BIN in self.bins & self.seen
        # The side that takes unseen categories is named by what it leaves out, if that is shorter.
        negated = pooled or (POOL_BIN in self.bins and 0 < len(outside) < len(inside))
        names = outside if negated else inside
        if not names:
            return None
        if len(names) == 1:
            return f"{self.feature.name} {'!=' if negated else '='} {_quoted(names[0])}"
        shown = [_quoted(name) for name in names]
        if short and len(shown) > _MOST_NAMED:
            shown[_MOST_NAMED:] = [f"and {len(shown) - _MOST_NAMED} more"]
        return f"{self.feature.name} {'not in' if negated else 'in'} {{{', '.join(shown)}}}"


def _quoted(category: str) -> str:
    bare = category and category == category.strip() and not set(category) & set(",{}'")
    return category if bare and category.isprintable() else repr(category)


def value_text(feature: Feature, cut: int | float) -> str:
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
    cuts = list(feature.cuts)
    if feature.kind != "number" or len(cuts) < 2:
        return feature
    widths = [above - cut for cut, above in pairwise(cuts)]
    for place, (cut, width) in enumerate(zip(feature.cuts, [*widths, widths[-1]], strict=True)):
        if isinstance(cut, float) and float(f"{cut:.{_SHORT_ENOUGH}g}") != cut:
            rounded = (float(Context(n, ROUND_CEILING).plus(Decimal(cut))) for n in range(1, 18))
            short = next((own for own in rounded if own - cut <= width / 10), cut)
            cuts[place] = int(short) if short % 1 == 0 and abs(short) < 2**53 else short
    return replace(feature, cuts=tuple(cuts))


def rule_text(model: FittedModel, path: Path, short: bool = False) -> str:
    """Return the path's conditions in words, one per feature."""
    by_feature: dict[str, Condition] = {}
    for split, left in path:
        condition = Condition.of(model, split, left)
        if above := by_feature.get(split.feature):
            condition = replace(above, bins=above.bins & condition.bins)
        by_feature[split.feature] = condition
    texts = [condition.text(short, len(by_feature) == 1) for condition in by_feature.values()]
    return " and ".join(texts) or "everybody"
