"""The commands that use a stored model: `score`, `evaluate`, `plan-audit` and `show`."""

from typing import Any

import click

from hor_spark.cli.display import check_plot_file, print_json, print_model, save_plot
from hor_spark.cli.flags import flags, json_flag
from hor_spark.cli.help import command
from hor_spark.errors import InputError
from hor_spark.options import FitOptions, OutputOptions, ReadOptions
from hor_spark.progress import log


@command("score out customers.csv --actions --output scores.csv", first=("output", "actions"))
@click.argument("model")
@click.argument("source", metavar="INPUT")
@click.option("--output", required=True, metavar="PATH", help="Parquet, .csv or table:NAME.")
@click.option("--all-arms", is_flag=True, help="Add hor_effect_ARM for every treated arm.")
@click.option("--intervals", is_flag=True, help="Add hor_effect_low and hor_effect_high.")
@click.option("--actions", is_flag=True, help="Add hor_action, hor_arm, hor_gain and hor_reason.")
@click.option("--engine", type=click.Choice(["auto", "spark", "local"]), default="auto")
@flags(OutputOptions, only=("table_format",))
@flags(ReadOptions)
def score(
    model: str,
    source: str,
    output: str,
    all_arms: bool,
    intervals: bool,
    actions: bool,
    engine: str,
    table_format: str | None,
    **read_flags: Any,
) -> None:
    """Copy INPUT, and add each record's segment and effect."""
    from hor_spark.apply.added_columns import RequestedColumns
    from hor_spark.cli.scores import write_scores
    from hor_spark.results import load

    options, wanted = ReadOptions.parse(read_flags), RequestedColumns(all_arms, intervals, actions)
    write_scores(load(model).tree, source, output, wanted, options, engine, table_format)


@command("evaluate out next-month.csv --plot ranking.png", first=("plot",))
@click.argument("model")
@click.argument("source", metavar="INPUT")
@click.option("--plot", metavar="FILE", help="Save the Qini curve as PNG, SVG or PDF.")
@json_flag
@flags(FitOptions, only=FitOptions.OF_THE_DATA)
def evaluate(model: str, source: str, plot: str | None, as_json: bool, **options: Any) -> None:
    """Check whether a model still holds on new data. Options default to the model's."""
    from hor_spark.cli import terminal
    from hor_spark.report.evaluation import read_evaluation
    from hor_spark.report.text import evaluation_parts
    from hor_spark.results import load

    check_plot_file(plot)
    evaluation = load(model).evaluate(source, **options)
    if as_json:
        print_json(evaluation)
    else:
        terminal.show(evaluation_parts(read_evaluation(evaluation)))
    if plot:
        save_plot(evaluation.plot(), plot)


@command("plan-audit out --ratio 2 --output to-look-up.csv")
@click.argument("model")
@click.argument("source", metavar="[INPUT]", required=False)
@click.option("--ratio", type=float, required=True, help="The factor between odds ratios to find.")
@click.option("--share", type=float, help="Discounted share of unbought rows, if you know it.")
@click.option("--rows", type=int, help="Rows to draw, instead of the largest plan's.")
@click.option("--output", metavar="FILE", help="CSV file for a random sample of INPUT to look up.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0)
@json_flag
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
    """Pick visits whose discount to look up. A run's folder needs no INPUT."""
    from hor_spark.cli import terminal
    from hor_spark.io.storage import runs
    from hor_spark.model.records import as_plain
    from hor_spark.policy.audit_plan import plan_audit
    from hor_spark.report.sections.audit_plans import plans_section
    from hor_spark.report.text import section_parts
    from hor_spark.results import load

    tree = load(model).tree
    plans = plan_audit(tree, ratio, () if share is None else (share,))
    if output:
        from hor_spark.apply.audit_sample import draw_audit
        from hor_spark.io.storage.output_overlap import require_outside
        from hor_spark.io.tables.writers import write_new_csv

        if rows is None and not plans:
            raise InputError(
                "Every split is certified, so no audit is needed. To draw one, set --rows."
            )
        if rows is None and not (rows := max((plan.rows or 0 for plan in plans), default=0)):
            raise InputError("No audit can settle a split at that ratio. Raise it, or set --rows.")
        source = source or runs.visits_of(model)
        require_outside([source], output, are_files=True)
        write_new_csv(draw_audit(tree, source, rows, seed), output)
        log.info("Wrote %s visits to look up to %s", f"{rows:,}", output)
    elif source or rows is not None:
        raise InputError("INPUT and --rows are for drawing a sample: give --output too.")
    if as_json:
        print_json([as_plain(plan) for plan in plans])
    else:
        terminal.show(section_parts(plans_section(plans))[1:])


@command("show out --format sql --column hor_action")
@click.argument("model")
@click.option(
    "--format", "output_format", type=click.Choice(["text", "json", "sql", "html"]), default="text"
)
@click.option("--dialect", metavar="spark|postgresql|duckdb", help="Of the SQL. [default: spark]")
@click.option("--column", metavar="NAME", help="That the SQL gives. [default: hor_segment]")
@click.option("--details", "--method", is_flag=True, help="Also print the estimates and tests.")
def show(
    model: str, output_format: str, dialect: str | None, column: str | None, details: bool
) -> None:
    """Print a stored model as text, JSON, SQL or HTML."""
    from hor_spark.results import load

    if (dialect or column) and output_format != "sql":
        raise InputError(f"--{'dialect' if dialect else 'column'} is for --format sql.")
    if output_format == "sql":
        click.echo(load(model).to_sql(dialect or "spark", column or "hor_segment"))
    else:
        print_model(load(model), output_format, details)
