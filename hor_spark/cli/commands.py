"""The `hor-spark` command. Heavy imports wait until a command needs them."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hor_spark import __version__
from hor_spark.cli.flags import flags
from hor_spark.errors import InputError
from hor_spark.options import (
    FitOptions,
    GateOptions,
    OutputOptions,
    PeriodOptions,
    ReadOptions,
    SessionOptions,
    StoreOptions,
)
from hor_spark.progress import log, step

if TYPE_CHECKING:
    from hor_spark.results import Model

_json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
_audited_flag = click.option(
    "--audited", metavar="PATH", help="Audited views: user_id, item_id, viewed_at, discounted."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="hor-spark")
@click.option("--quiet", "-q", is_flag=True, help="Leave out progress; keep warnings.")
@click.pass_context
def commands(context: click.Context, quiet: bool) -> None:
    """Find whose purchases a discount changes, with heterogeneous odds-ratio trees."""
    from hor_spark.cli.terminal import logging_to_stderr

    context.with_resource(logging_to_stderr(quiet))


@commands.command()
@click.argument("conf")
@click.option("--source", metavar="PATH", help="The input, instead of the pipeline's.")
@click.option("--output", metavar="DIR", help="The output folder, instead of the pipeline's.")
@_audited_flag
@_json_flag
@flags(PeriodOptions, GateOptions, OutputOptions, SessionOptions, FitOptions)
def run(conf: str, as_json: bool, **overrides: Any) -> None:
    """Sessionize, fit and report, as the TOML file CONF says. Flags override it."""
    from hor_spark.pipeline import running

    _print_model(running.run(conf, **overrides), "json" if as_json else "text")


@commands.command()
@click.argument("source", metavar="INPUT")
@click.option("--layout", default="jd", metavar="jd|events|CONF", help="[default: jd]")
@click.option("--output", required=True, metavar="DIR", help="Parquet folder, or table:NAME.")
@click.option("--work", metavar="DIR", help="With a table: a folder that keeps the days' work.")
@flags(OutputOptions, only=("table_format",))
@_audited_flag
@_json_flag
@flags(PeriodOptions, SessionOptions, ReadOptions)
def sessionize(source: str, layout: str, output: str, as_json: bool, **options: Any) -> None:
    """Turn clicks and orders into one row per product visit, and print the audit."""
    from hor_spark.cli import terminal
    from hor_spark.model.records import as_plain
    from hor_spark.model.roles import recorded_roles
    from hor_spark.pipeline import sessionizing
    from hor_spark.report.content import funnel
    from hor_spark.report.text import section_parts
    from hor_spark.spark.frames import arrow_schema

    visits = sessionizing.sessionize(source, layout, output=output, **options)
    roles = recorded_roles(arrow_schema(visits))
    if roles is None:
        log.warning("This table's format keeps no column metadata, so name the columns in a fit.")
    elif as_json:
        _print_json(as_plain(roles.funnel))
    else:
        terminal.show(section_parts(funnel(as_plain(roles.funnel)))[1:])


@commands.command()
@click.argument("source", metavar="INPUT")
@click.option("--output", metavar="DIR", help="Folder for the model, segments and report.")
@_json_flag
@flags(OutputOptions, only=("keep",))
@flags(GateOptions, FitOptions)
def fit(source: str, output: str | None, keep: str | None, as_json: bool, **given: Any) -> None:
    """Fit a tree, or with --trees a forest. It is robust if no unbought row has a treatment."""
    gates = GateOptions.parse({name: given.pop(name) for name in GateOptions.names()})
    options, publish = FitOptions.parse(given), OutputOptions.parse({"keep": keep})
    from hor_spark.pipeline.config import TablePipeline
    from hor_spark.pipeline.sequence import run_table

    pipeline = TablePipeline(
        source=source, output=output, fit=options, gates=gates, publish=publish
    )
    _print_model(run_table(pipeline), "json" if as_json else "text")


@commands.command()
@click.argument("model")
@click.argument("source", metavar="INPUT")
@click.option("--output", required=True, metavar="PATH", help="Parquet, .csv or table:NAME.")
@click.option("--all-arms", is_flag=True, help="Add hor_effect_ARM for every treated arm.")
@click.option("--engine", type=click.Choice(["auto", "spark", "local"]), default="auto")
@flags(OutputOptions, only=("table_format",))
@flags(ReadOptions)
def score(
    model: str,
    source: str,
    output: str,
    all_arms: bool,
    engine: str,
    table_format: str | None,
    **reading: Any,
) -> None:
    """Write INPUT with each row's hor_segment and hor_effect."""
    from hor_spark.apply.score import scored
    from hor_spark.results import load
    from hor_spark.storage.places import without_secrets
    from hor_spark.tables.files import format_of
    from hor_spark.tables.opening import needs_spark
    from hor_spark.tables.writers import check_table_output, write_table

    options, tree = ReadOptions.parse(reading), load(model).tree
    check_table_output(output, "scores", source, table_format)
    as_text = format_of(output) == "csv"
    engine = "spark" if needs_spark(output) else engine
    with scored(tree, source, engine, options, all_arms, as_text) as table, step("Writing scores"):
        write_table(table, output, "scores", table_format)
    log.info("Wrote %s", without_secrets(output))


@commands.command()
@click.argument("model")
@click.argument("source", metavar="INPUT")
@click.option("--plot", metavar="FILE", help="Save the Qini curve as PNG, SVG or PDF.")
@_json_flag
@flags(FitOptions, only=FitOptions.OF_THE_DATA)
def evaluate(model: str, source: str, plot: str | None, as_json: bool, **options: Any) -> None:
    """Check a model on new data: drift, Qini curve and policy value. Options are the fit's."""
    from hor_spark.cli import terminal
    from hor_spark.report.text import evaluation_parts
    from hor_spark.results import load

    if plot and not plot.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot {plot} must end in .png, .svg or .pdf.")
    found = load(model).evaluate(source, **options)
    if as_json:
        _print_json(found)
    else:
        terminal.show(evaluation_parts(found))
    if plot:
        Path(plot).parent.mkdir(parents=True, exist_ok=True)
        found.plot().savefig(plot, dpi=200)


@commands.command("plan-audit")
@click.argument("model")
@click.argument("source", metavar="[INPUT]", required=False)
@click.option("--ratio", type=float, required=True, help="The factor between odds ratios to find.")
@click.option("--share", type=float, help="Discounted share of unbought rows, if you know it.")
@click.option("--rows", type=int, help="Rows to draw, instead of the largest plan's.")
@click.option("--output", metavar="FILE", help="CSV file for a random sample of INPUT to look up.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0)
@_json_flag
def plan_audit(
    model: str,
    source: str | None,
    ratio: float,
    share: float | None,
    rows: int | None,
    output: str | None,
    seed: int,
    as_json: bool,
) -> None:
    """Say how many unbought views to audit, and draw them. A run's folder has its own INPUT."""
    from hor_spark.cli import terminal
    from hor_spark.decisions.audit_plan import plan_audit
    from hor_spark.report.robust_sections import audit_section
    from hor_spark.report.text import section_parts
    from hor_spark.results import load
    from hor_spark.storage import runs

    tree = load(model).tree
    plans = plan_audit(tree, ratio, () if share is None else (share,))
    if output:
        from hor_spark.apply.audit_sample import draw_audit
        from hor_spark.tables.writers import write_new_csv

        if rows is None and not plans:
            raise InputError(
                "Every split is certified, so no audit is needed. To draw one, set --rows."
            )
        if rows is None and not (rows := max((plan["rows"] or 0 for plan in plans), default=0)):
            raise InputError("No audit can settle a split at that ratio. Raise it, or set --rows.")
        write_new_csv(draw_audit(tree, source or runs.visits_of(model), rows, seed), output)
        log.info("Wrote %s rows to look up to %s", f"{rows:,}", output)
    elif source or rows is not None:
        raise InputError("INPUT and --rows are for drawing a sample: give --output too.")
    if as_json:
        _print_json(plans)
    else:
        terminal.show(section_parts(audit_section(plans))[1:])


@commands.command()
@click.argument("model")
@click.option(
    "--format", "form", type=click.Choice(["text", "json", "sql", "html"]), default="text"
)
@click.option("--dialect", metavar="spark|postgresql|duckdb", help="Of the SQL. [default: spark]")
def show(model: str, form: str, dialect: str | None) -> None:
    """Print a stored model."""
    from hor_spark.results import load

    if dialect and form != "sql":
        raise InputError("--dialect is for --format sql.")
    _print_model(load(model), form, dialect or "spark")


@commands.command()
@click.option("--output", required=True, metavar="DIR", help="Folder for the store.")
@_json_flag
@flags(StoreOptions)
def simulate(output: str, as_json: bool, **given: Any) -> None:
    """Make up a store in the jd layout, and write its truth beside it."""
    options = StoreOptions.parse(given)
    from hor_spark.cli import terminal
    from hor_spark.report.content import truth_section
    from hor_spark.report.text import section_parts
    from hor_spark.simulate.store import write_store
    from hor_spark.spark.session import get_spark
    from hor_spark.storage.claims import check_output

    check_output(output, "store")
    truth = write_store(get_spark(), output, options)
    if as_json:
        _print_json(truth)
    else:
        terminal.show(section_parts(truth_section(truth))[1:])


@commands.command()
@click.option("--folder", default=".", metavar="DIR", help="Where data/ and out/ go. [default: .]")
@flags(StoreOptions, only=("clicks",))
def demo(folder: str, clicks: str | None) -> None:
    """Simulate a store, and set what its logs and an audit say beside the truth."""
    options = StoreOptions.parse({"clicks": clicks})
    from hor_spark.cli.demo import tell_story

    click.echo(tell_story(Path(folder), options))


def _print_json(content: Any) -> None:
    from hor_spark.storage.places import as_json

    click.echo(as_json(content), nl=False)


def _print_model(model: "Model", form: str, dialect: str = "spark") -> None:
    if form == "json":
        _print_json(model.summary())
    elif form == "text":
        from hor_spark.cli import terminal
        from hor_spark.report.text import report_parts

        terminal.show(report_parts(model.tree, model.model_id))
    else:
        click.echo(model.to_sql(dialect) if form == "sql" else model.to_html())


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 for a mistake in input or options, and 1 for anything else."""
    try:
        commands.main(arguments, prog_name="hor-spark")
    except InputError as error:
        from hor_spark.storage.places import without_secrets

        click.echo(without_secrets(f"Error: {error}"), err=True)
        sys.exit(2)
