"""Where a study's tables and figures go: to the screen, and to out/studies/NAME."""

import argparse
import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("out/studies"))
    return parser


def public_file(name: str) -> Path:
    file = Path(os.environ.get("HOR_SPARK_DATA", ROOT.parent / "shared" / "data"), name)
    if not file.exists():
        raise SystemExit(
            f"{file} is missing. docs/results.md says where to get it, and $HOR_SPARK_DATA "
            "names its folder."
        )
    return file


class Sheet:
    def __init__(self, output: Path, name: str) -> None:
        self.folder = output / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self._file = self.folder / "tables.md"
        self._file.write_text("")
        logging.getLogger("hor_spark").setLevel(logging.ERROR)

    def table(self, title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [f"| {' | '.join(map(str, row))} |" for row in (headers, *rows)]
        lines.insert(1, "|---" * len(headers) + "|")
        text = "\n".join([f"## {title}", "", *lines, "", ""])
        print(text, end="", flush=True)
        with self._file.open("a", encoding="utf-8") as file:
            file.write(text)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)


def shown(effect: dict[str, Any]) -> str:
    """An effect of a summary: its estimate and interval, or its range."""
    if effect.get("estimate") is not None:
        return "{estimate:.2f} ({ci_low:.2f} to {ci_high:.2f})".format(**effect)
    if effect.get("range_low") is None:
        return "not estimable"
    high = effect["range_high"]
    return f"{effect['range_low']:.2f} to {'no upper bound' if high is None else f'{high:.2f}'}"
