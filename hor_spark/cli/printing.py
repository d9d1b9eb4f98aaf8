"""Printing a command's result in the form that was asked for."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hor_spark.errors import InputError

if TYPE_CHECKING:
    from hor_spark.report.plots import Plot
    from hor_spark.results import Model


def print_json(content: Any) -> None:
    from hor_spark.io.storage.places import as_json

    click.echo(as_json(content), nl=False)


def print_model(model: "Model", form: str, with_method: bool = False) -> None:
    if form == "json":
        print_json(model.summary())
    elif form == "text":
        from hor_spark.cli import terminal
        from hor_spark.report.text import report_parts

        terminal.show(report_parts(model.tree, model.model_id, with_method))
    else:
        click.echo(model.to_html())


def check_plot_file(path: str | None) -> None:
    if path and not path.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot {path} must end in .png, .svg or .pdf.")


def save_plot(plot: "Plot", path: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    plot.savefig(path, dpi=200)
