"""Write docs/options.md from the options' declarations. A test keeps the page current."""

from pathlib import Path

from hor_spark.cli.flags import default_text, default_value, value_hint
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

PAGE = Path(__file__).parent.parent / "docs" / "options.md"
HEAD = """# Which options are there?

Each option is a keyword in Python (`max_depth=2`), a flag (`--max-depth 2`) and a key in a
pipeline's TOML file. A stated option wins over the preset. `python scripts/reference.py` writes
this page.
"""
GROUPS: dict[str, type[Declared]] = {
    "Fitting": FitOptions,
    "Sessionizing": SessionOptions,
    "The period": PeriodOptions,
    "The engine": EngineOptions,
    "Gates": GateOptions,
    "Publishing": OutputOptions,
    "Simulating": StoreOptions,
}


def table(group: type[Declared]) -> list[str]:
    lines = ["| option | takes | default | meaning |", "|---|---|---|---|"]
    for name, field in group.model_fields.items():
        takes = "true, false" if field.annotation is bool else value_hint(field).replace("|", ", ")
        default = default_text(field)
        for kind in ("paper", "forest"):
            if name in (others := getattr(group, kind.upper(), {})):
                default += f" ({kind}: {default_value(others[name])})"
        lines.append(f"| `{name}` | {takes} | {default.strip()} | {field.description} |")
    return lines


def page() -> str:
    parts = [HEAD]
    for title, group in GROUPS.items():
        parts += [f"## {title}\n", f"{group.__doc__}\n", *table(group), ""]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
