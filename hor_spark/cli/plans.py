"""The commands that turn a stored model into plans: `policy` and `plan-experiment`."""

from typing import Any

import click

from hor_spark.cli.display import check_plot_file, print_json, save_plot
from hor_spark.cli.flags import flags, json_flag
from hor_spark.cli.help import command
from hor_spark.errors import InputError
from hor_spark.model.amounts import AMOUNTS
from hor_spark.options import FitOptions, OutputOptions, ReadOptions


@command(
    "policy out customers.csv --budget 2000 --control-share 0.1 --output list.csv",
    "policy out sales.csv --by product --max-discount 0.25 --output prices.csv",
    first=("budget", "output", "by", "max_discount", "control_share"),
)
@click.argument("model")
@click.argument("source", metavar="[INPUT]", required=False)
@click.option("--budget", type=float, metavar="X", help="Most to spend on discounts and contacts.")
@click.option("--max-discount", type=float, metavar="X", help="Deepest discount, such as 0.2.")
@click.option(
    "--control-share", type=float, metavar="X", help="Share to hold back as a control group."
)
@click.option("--by", metavar="A,B", help="Make a price list, with one price for each of these.")
@click.option("--output", metavar="PATH", help="Write the price list, or INPUT with its offers.")
@click.option("--sql", "dialect", metavar="DIALECT", help="Print the offers as SQL instead.")
@click.option("--plot", metavar="FILE", help="Save the budget curve as PNG, SVG or PDF.")
@json_flag
@flags(OutputOptions, only=("table_format",))
@flags(FitOptions, only=(*AMOUNTS, "currency", *FitOptions.OF_THE_DATA))
def policy(
    model: str,
    source: str | None,
    budget: float | None,
    max_discount: float | None,
    control_share: float | None,
    by: str | None,
    output: str | None,
    dialect: str | None,
    plot: str | None,
    as_json: bool,
    table_format: str | None,
    **options: Any,
) -> None:
    """Make a mailing list or a price list, within a budget."""
    from hor_spark.apply.added_columns import RequestedColumns, offers_sql
    from hor_spark.apply.policy import allocate
    from hor_spark.apply.policy_request import PolicyRequest
    from hor_spark.cli import terminal
    from hor_spark.cli.price_list import listed_prices
    from hor_spark.cli.scores import check_scores_output, write_scores
    from hor_spark.model.records import as_plain
    from hor_spark.report.policy_text import budget_drawing
    from hor_spark.report.text import policy_parts
    from hor_spark.results import load

    check_plot_file(plot)
    if (output or by) and not source:
        raise InputError(f"--{'by' if by else 'output'} lists the rows of INPUT: give INPUT too.")
    if dialect and (by or as_json):
        raise InputError(f"--sql and --{'by' if by else 'json'} each choose what is printed.")
    if source and output and not by:  # before the long work
        check_scores_output(source, output, table_format)
    loaded, limits = load(model), (budget, max_discount, control_share)
    request = PolicyRequest.of(loaded.tree, loaded.model_id, bool(source), limits, options)
    prices = None
    if source and by:
        prices, allocation = listed_prices(request, source, by, output, table_format)
    else:
        allocation, rule = allocate(request, source)
    if source and output and not by:
        read_options = ReadOptions.parse({name: options[name] for name in ReadOptions.names()})
        wanted, engine = RequestedColumns(offers=rule), options["engine"] or "auto"
        write_scores(loaded.tree, source, output, wanted, read_options, engine, table_format)
    if dialect:
        click.echo(offers_sql(loaded.tree, rule, dialect))
    elif as_json:
        print_json(as_plain(allocation))
    else:
        terminal.show(policy_parts(allocation, prices))
    if plot:
        from hor_spark.report.plots import drawn

        save_plot(drawn(budget_drawing(allocation)), plot)


@command("plan-experiment out")
@click.argument("model")
@click.option("--power", type=float, default=0.8, help="Chance of settling each. [default: 0.8]")
@json_flag
def plan_experiment(model: str, power: float, as_json: bool) -> None:
    """Say how large a test would settle each "cannot tell"."""
    from hor_spark.cli import terminal
    from hor_spark.model.records import as_plain
    from hor_spark.policy.experiments import plan_experiment
    from hor_spark.report.policy_text import experiments
    from hor_spark.report.text import section_parts
    from hor_spark.results import load

    plans = plan_experiment(load(model).tree, power)
    if as_json:
        print_json([as_plain(plan) for plan in plans])
    elif plans:
        terminal.show(section_parts(experiments(plans, power))[1:])
    else:
        click.echo('No segment is left at "cannot tell", so there is nothing to settle.')
