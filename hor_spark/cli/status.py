"""The command with which a scheduler learns how a run ended."""

from datetime import datetime

import click

from hor_spark.cli.display import print_json
from hor_spark.cli.flags import json_flag
from hor_spark.cli.help import command
from hor_spark.options import PeriodOptions


@command("status out --date 2026-03-01")
@click.argument("output")
@click.option("--date", metavar="DATE", help="The night to ask about. By default the latest run.")
@click.option(
    "--since",
    metavar="TIME",
    type=datetime.fromisoformat,
    help="Count only a run that began at this time or later, such as 2018-03-21T02:30+08:00.",
)
@json_flag
def status(output: str, date: str | None, since: datetime | None, as_json: bool) -> None:
    """Say how a run on OUTPUT ended. Exit with 0 if it is done, 2 if a gate stopped it, else 1."""
    from hor_spark.io.storage import attempts
    from hor_spark.io.storage.paths import without_secrets
    from hor_spark.model.records import as_plain

    PeriodOptions.parse({"date": date})
    if not (attempt := attempts.last_attempt(output, date, since)):
        filters = (f" for {date}" if date else "") + (f" since {since}" if since else "")
        raise click.ClickException(f"No run{filters} has got as far as {without_secrets(output)}.")
    if as_json:
        print_json(as_plain(attempt))
    else:
        click.echo(
            f"{attempt.state}: the run for {attempt.date or 'all dates'}, begun {attempt.started}"
        )
        if attempt.message:
            click.echo(attempt.message)
    raise SystemExit({attempts.DONE: 0, attempts.STOPPED: 2}.get(attempt.state, 1))
