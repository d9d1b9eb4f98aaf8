"""The `hor-spark` command, and its exit codes.

In every command's module, heavy imports wait until the command needs them.
"""

import re
import sys
from collections.abc import Sequence

import click

from hor_spark import __version__
from hor_spark.cli.applying import evaluate, plan_audit, score, show
from hor_spark.cli.deciding import plan_experiment, policy
from hor_spark.cli.fitting import fit, run, sessionize
from hor_spark.cli.simulating import demo, simulate
from hor_spark.cli.status import status
from hor_spark.errors import InputError

# The system's own words, which Python, Arrow and the JVM all pass on.
_NO_ROOM = "No space left on device|Disk quota exceeded|File too large"


@click.group(
    commands=[
        run,
        sessionize,
        fit,
        score,
        evaluate,
        policy,
        plan_experiment,
        plan_audit,
        show,
        status,
        simulate,
        demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="hor-spark")
@click.option("--quiet", "-q", is_flag=True, help="Leave out progress; keep warnings.")
@click.pass_context
def commands(context: click.Context, quiet: bool) -> None:
    """Find whose purchases a discount changes, with heterogeneous odds-ratio trees."""
    from hor_spark.cli.terminal import logging_to_stderr

    context.with_resource(logging_to_stderr(quiet))


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 for a mistake in input or options, and 1 for anything else."""
    try:
        commands.main(arguments, prog_name="hor-spark")
    except InputError as error:
        from hor_spark.storage.places import without_secrets

        click.echo(without_secrets(f"Error: {error}"), err=True)
        sys.exit(2)
    except MemoryError as error:
        click.echo(f"Error: out of memory. {error}", err=True)
        sys.exit(1)
    except Exception as error:
        if isinstance(error, OSError) and "AWS Error" in str(error):
            click.echo(f"Error: the object store failed. {error}", err=True)
            sys.exit(1)
        if not (full := re.search(_NO_ROOM, str(error))):
            raise
        click.echo(
            f"Error: {full[0]}. Make room for the output, and in the folder for temporary files "
            "(TMPDIR, or on Spark spark.local.dir). Then run again.",
            err=True,
        )
        sys.exit(1)
