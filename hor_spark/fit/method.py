"""Putting a fit's parts together: its effect, its knowledge of unbought rows and its variance.

Later steps ask the parts, or their traits such as `is_ratio`, and never for their names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hor_spark.errors import raise_all
from hor_spark.options import FitOptions, ReadOptions
from hor_spark.options.conflicts import conflicts
from hor_spark.stats.effects.base import Effect
from hor_spark.stats.effects.registry import EFFECTS, effect_named
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Clustered, Independent, Variance
from hor_spark.unbought.choice import knowledge_named
from hor_spark.unbought.knowledge import Knowledge

if TYPE_CHECKING:
    from hor_spark.fit.design import Design


@dataclass(frozen=True)
class Method:
    """The parts of one fit."""

    options: FitOptions
    effect: Effect  # it reads the tables that `knowledge` has rows counted into
    knowledge: Knowledge
    variance: Variance

    @property
    def rule(self) -> SplitRule:
        return SplitRule(self.effect, self.options)

    def stored_options(self) -> dict[str, Any]:
        """Return the options as a model keeps them: those that can change its content."""
        stored = self.options.model_dump(mode="json", exclude={"engine", *ReadOptions.names()})
        return stored | {"unbought": self.knowledge.name}


def checked_options(given: Mapping[str, Any]) -> FitOptions:
    """Return a fit's options, or raise every conflict that shows before any row is read."""
    options = FitOptions.parse(given)
    problems = conflicts(options) + EFFECTS[options.effect].conflicts(options)
    knowledge = knowledge_named(options.unbought)
    if options.treated_share and "treated_share" not in knowledge.beliefs:
        problems.append(
            "treated_share is for unbought='untargeted'. To narrow the ranges of an ambiguous fit, "
            "set share."
        )
    if options.unbought:
        problems += knowledge.conflicts(options)
    raise_all(problems)
    return options


def assemble(options: FitOptions, design: "Design") -> Method:
    """Return the parts that the options and the rows call for."""
    options = options.for_cells(design.smallest_cell)
    weighted = bool(options.weight or options.confounders)
    named = effect_named(options.effect, options.continuity, weighted, design.coding.origin)
    knowledge = design.knowledge
    effect = knowledge.completing(named, options)
    return Method(options, effect, knowledge, _variance(options.cluster))


def assumption(stored: Mapping[str, Any]) -> str:
    """Return what a model with these stored options rests on, in words an analyst can repeat."""
    knowledge, variance = knowledge_named(stored["unbought"]), _variance(stored.get("cluster", ()))
    return f"{knowledge.assumption(stored)} {variance.assumption()}"


def _variance(cluster: Sequence[str]) -> Variance:
    return Clustered(tuple(cluster)) if cluster else Independent()
