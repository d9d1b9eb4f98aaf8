"""The `hor-spark` command, and its exit codes.

Each command imports heavy libraries inside its function, so that `--help` starts quickly.
"""

import sys
from collections.abc import Sequence

import click

from hor_spark.cli.plans import plan_experiment, policy
from hor_spark.cli.run import fit, init, run, sessionize
from hor_spark.cli.simulate import demo, simulate
from hor_spark.cli.status import status
from hor_spark.cli.stored_model import evaluate, plan_audit, score, show
from hor_spark.errors import InputError
from hor_spark.host.signals import interruptible, interruption
from hor_spark.host.version import __version__


class _Commands(click.Group):
    """Lists the commands in the order of their use, and reports which signal interrupted one."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> object:
        try:
            return super().invoke(context)
        except BaseException as error:  # click would say "Aborted!", whichever signal it was
            if stop := interruption(error):
                click.echo(f"Error: {stop}", err=True)
                sys.exit(128 + stop.by)
            raise


@click.group(
    cls=_Commands,
    commands=[
        demo,
        init,
        run,
        fit,
        policy,
        score,
        show,
        evaluate,
        plan_experiment,
        plan_audit,
        status,
        sessionize,
        simulate,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="hor-spark")
@click.option("--quiet", "-q", is_flag=True, help="Leave out progress; keep warnings.")
@click.pass_context
def commands(context: click.Context, quiet: bool) -> None:
    """Find out whose purchases a discount changes, and whether it pays.

    Start with `demo`. Then use `init` and `run` for receipts or click logs, or `fit` for a table.
    `hor-spark COMMAND --help` shows an example of each.
    """
    from hor_spark.cli.terminal import logging_to_stderr

    context.with_resource(logging_to_stderr(quiet))


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 for a mistake in input or options, and 1 for anything else.

    After a signal the exit code is 128 plus the signal's number, as in a shell.
    """
    try:
        with interruptible():
            commands.main(arguments, prog_name="hor-spark")
    except Exception as error:
        from hor_spark.io.storage.failures import cause_of

        if not (cause := cause_of(error)):
            raise
        click.echo(f"Error: {cause}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
