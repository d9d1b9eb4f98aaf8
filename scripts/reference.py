"""Write docs/options.md from the options' declarations and rules. A test keeps it current."""

import itertools
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hor_spark.cli.flags import default_text, default_value, value_hint
from hor_spark.designs.options import checked_options
from hor_spark.errors import InputError
from hor_spark.model.effects import EFFECTS, PROFIT_PER_ROW
from hor_spark.options import (
    EngineOptions,
    FitOptions,
    GateOptions,
    OutputOptions,
    PeriodOptions,
    SessionOptions,
    StoreOptions,
)
from hor_spark.options.base import Declared
from hor_spark.options.fit import UNBOUGHT
from hor_spark.options.support import KNOWN
from hor_spark.options.topics import FIT_TOPICS

PAGE = Path(__file__).parent.parent / "docs" / "options.md"
HEAD = """# Options

Each option is a keyword in Python (`max_depth=2`), a flag (`--max-depth 2`) and a key in a
pipeline's TOML file. A stated option wins over the preset. `python scripts/reference.py` writes
this page.
"""
SUPPORT = """## What goes together

"yes" is a tree or a forest, and "tree" a tree only. A row that is not listed is refused for every
effect. `cluster`, `count` and `holdout` go with all of them. A refusal says what to use instead.
"""
ADJUSTMENTS = ("weight", "strata", "confounders", "within", "exposure")
# The least that each design needs.
DESIGNS: dict[str, dict[str, object]] = {KNOWN: {}} | {
    name: {"unbought": name} for name in UNBOUGHT
}
DESIGNS["untargeted"]["treated_share"] = 0.5
GROUPS: dict[str, type[Declared]] = {
    "Sessionizing": SessionOptions,
    "The period": PeriodOptions,
    "The engine": EngineOptions,
    "Gates": GateOptions,
    "Publishing": OutputOptions,
    "Simulating": StoreOptions,
}


def table(group: type[Declared], names: Iterable[str]) -> list[str]:
    lines = ["| option | takes | default | meaning |", "|---|---|---|---|"]
    for name in names:
        field = group.model_fields[name]
        takes = "true, false" if field.annotation is bool else value_hint(field).replace("|", ", ")
        default = default_text(field)
        for kind in ("paper", "forest"):
            if name in (others := getattr(group, kind.upper(), {})):
                default += f" ({kind}: {default_value(others[name])})"
        lines.append(f"| `{name}` | {takes} | {default.strip()} | {field.description} |")
    return lines


def supported(effect: str, design: str, adjustment: str | None) -> list[str]:
    """Return those of "tree" and "forest" that the table of options allows for a combination."""
    given = {"effect": effect, **DESIGNS[design], **({adjustment: "x"} if adjustment else {})}
    given |= {"price": 1} if effect == PROFIT_PER_ROW.name else {}
    kinds = []
    for kind, trees in {"tree": None, "forest": 100}.items():
        with suppress(InputError):
            checked_options(given | {"trees": trees})
            kinds.append(kind)
    return kinds


def support_matrix() -> list[str]:
    lines = [f"| `unbought` | with | {' | '.join(EFFECTS)} |", "|---" * (2 + len(EFFECTS)) + "|"]
    for design, adjustment in itertools.product(DESIGNS, (None, *ADJUSTMENTS)):
        by_effect = [supported(effect, design, adjustment) for effect in EFFECTS]
        if any(by_effect):
            cells = ["yes" if len(kinds) == 2 else "".join(kinds) or "no" for kinds in by_effect]
            named = "none" if design == KNOWN else f"`{design}`"
            option = f"`{adjustment}`" if adjustment else ""
            lines.append(f"| {named} | {option} | {' | '.join(cells)} |")
    return lines


def page() -> str:
    parts = [HEAD]
    for title, names in FIT_TOPICS.items():
        parts += [f"## {title}\n", *table(FitOptions, names), ""]
    for title, group in GROUPS.items():
        parts += [f"## {title}\n", f"{group.__doc__}\n", *table(group, group.model_fields), ""]
    return "\n".join([*parts, SUPPORT, *support_matrix(), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
