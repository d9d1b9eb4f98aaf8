"""Printing a command's result as text, JSON or HTML, and saving its plot."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hor_spark.errors import InputError

if TYPE_CHECKING:
    from hor_spark.report.plots import Plot
    from hor_spark.results import Model


def print_json(content: Any) -> None:
    from hor_spark.io.storage.paths import as_json

    click.echo(as_json(content), nl=False)


def print_model(model: "Model", output_format: str, details: bool = False) -> None:
    if output_format == "json":
        print_json(model.summary())
    elif output_format == "text":
        from hor_spark.cli import terminal
        from hor_spark.report.text import report_parts

        terminal.show(report_parts(model.tree, model.model_id, details))
    else:
        click.echo(model.to_html())


def check_plot_file(path: str | None) -> None:
    """Refuse a plot file of an unknown format, before the work that the plot needs."""
    if path and not path.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot {path} must end in .png, .svg or .pdf.")


def save_plot(plot: "Plot", path: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    plot.savefig(path, dpi=200)
