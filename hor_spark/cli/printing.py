"""Printing a command's result in the form that was asked for."""

from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from hor_spark.results import Model


def print_json(content: Any) -> None:
    from hor_spark.storage.places import as_json

    click.echo(as_json(content), nl=False)


def print_model(model: "Model", form: str, dialect: str = "spark") -> None:
    if form == "json":
        print_json(model.summary())
    elif form == "text":
        from hor_spark.cli import terminal
        from hor_spark.report.text import report_parts

        terminal.show(report_parts(model.tree, model.model_id))
    else:
        click.echo(model.to_sql(dialect) if form == "sql" else model.to_html())
