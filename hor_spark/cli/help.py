"""A command's help: an example, the few options that matter most, and the others by their job."""

from collections.abc import Callable
from typing import Any

import click

from hor_spark.options import (
    EngineOptions,
    GateOptions,
    OutputOptions,
    PeriodOptions,
    SessionOptions,
    StoreOptions,
)
from hor_spark.options.topics import FIT_TOPICS

_FIRST, _OTHER = "Main options", "Other options"
# An option goes under the first topic that has it.
_TOPICS: dict[str, tuple[str, ...]] = {
    **FIT_TOPICS,
    "Computing": (*FIT_TOPICS["Computing"], *EngineOptions.names()),
    "From logs to visits": tuple(SessionOptions.names()),
    "Nightly runs": (*PeriodOptions.names(), *GateOptions.names(), *OutputOptions.names()),
    "The made-up store": tuple(StoreOptions.names()),
}


class _Command(click.Command):
    def __init__(
        self, *arguments: Any, examples: tuple[str, ...], first: tuple[str, ...], **settings: Any
    ) -> None:
        super().__init__(*arguments, **settings)
        self.short_help = self.help  # which click would cut off
        self._examples, self._first = examples, first

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            for example in self._examples:
                formatter.write(f"  hor-spark {example}\n")
        records = {
            option.name: record
            for option in self.get_params(context)
            if (record := option.get_help_record(context))
        }
        topics = {_FIRST: self._first, **_TOPICS} if self._first else {}
        rest = _OTHER if topics else "Options"
        for title, names in {**topics, rest: tuple(records)}.items():
            if listed := [records.pop(name) for name in names if name in records]:
                with formatter.section(title):
                    formatter.write_dl(listed)


def command(*examples: str, first: tuple[str, ...] = ()) -> Callable[[Any], click.Command]:
    """Declare a command. Unless it has few options, `first` names those that matter most."""
    return click.command(cls=_Command, examples=examples, first=first)
