"""The commands that lead from data to a model: `init`, `run`, `sessionize` and `fit`."""

from typing import Any

import click

from hor_spark.cli.display import print_json, print_model
from hor_spark.cli.flags import audited_flag, details_flag, flags, json_flag
from hor_spark.cli.help import command
from hor_spark.options import (
    EngineOptions,
    FitOptions,
    GateOptions,
    OutputOptions,
    PeriodOptions,
    ReadOptions,
    SessionOptions,
)


@command("init data/ > shop.toml")
@click.argument("path")
@flags(ReadOptions)
def init(path: str, **read_flags: Any) -> None:
    """Print a pipeline file for the receipts or logs in PATH, a file or a folder."""
    options = ReadOptions.parse(read_flags)
    from hor_spark.pipeline.starter import starter_pipeline

    click.echo(starter_pipeline(path, options), nl=False)


@command(
    "run shop.toml --margin 0.3 --currency EUR",
    first=("source", "output", "margin", "currency", "date", "details"),
)
@click.argument("conf")
@click.option("--source", metavar="PATH", help="The input, instead of the pipeline's.")
@click.option("--output", metavar="DIR", help="The output folder, instead of the pipeline's.")
@audited_flag
@details_flag
@json_flag
@flags(PeriodOptions, GateOptions, OutputOptions, SessionOptions, FitOptions, EngineOptions)
def run(conf: str, details: bool, as_json: bool, **overrides: Any) -> None:
    """Turn receipts or logs into a report, as the pipeline file CONF says. Flags override it."""
    from hor_spark.pipeline import runner

    print_model(runner.run(conf, **overrides), "json" if as_json else "text", details)


@command("sessionize data/ --layout shop.toml --output visits", first=("layout", "output"))
@click.argument("source", metavar="INPUT")
@click.option("--layout", default="jd", metavar="jd|events|ga4|receipts|CONF", help="[default: jd]")
@click.option("--output", required=True, metavar="DIR", help="Parquet folder, or table:NAME.")
@click.option("--work", metavar="DIR", help="With a table: a folder that keeps the days' work.")
@flags(OutputOptions, only=("table_format",))
@audited_flag
@json_flag
@flags(EngineOptions, PeriodOptions, SessionOptions, ReadOptions)
def sessionize(source: str, layout: str, output: str, as_json: bool, **options: Any) -> None:
    """Turn clicks and orders into a table of product visits."""
    from hor_spark.cli import terminal
    from hor_spark.model.records import as_plain
    from hor_spark.pipeline import sessionizer
    from hor_spark.report.sections.funnel import funnel_section
    from hor_spark.report.text import section_parts

    funnel = sessionizer.make_visits(source, layout, None, False, output, **options).funnel
    if as_json:
        print_json(as_plain(funnel))
    else:
        terminal.show(section_parts(funnel_section(funnel))[1:])


@command(
    "fit test.csv --treatment mailed --outcome bought --features age,region --output out",
    first=("treatment", "outcome", "features", "effect", "control", "goal", "output", "details"),
)
@click.argument("source", metavar="INPUT")
@click.option("--output", metavar="DIR", help="Folder for the model, segments and report.")
@details_flag
@json_flag
@flags(OutputOptions, only=("keep",))
@flags(GateOptions, FitOptions)
def fit(
    source: str,
    output: str | None,
    keep: str | None,
    details: bool,
    as_json: bool,
    **fit_flags: Any,
) -> None:
    """Find who responds to a treatment or a price, from one table."""
    gates = GateOptions.parse({name: fit_flags.pop(name) for name in GateOptions.names()})
    from hor_spark.designs.options import checked_options

    options, publish = checked_options(fit_flags), OutputOptions.parse({"keep": keep})
    from hor_spark.pipeline.config import TablePipeline
    from hor_spark.pipeline.runner import run_table

    pipeline = TablePipeline(
        source=source, output=output, fit=options, gates=gates, publish=publish
    )
    print_model(run_table(pipeline), "json" if as_json else "text", details)
