"""The commands that make up a store: `simulate` and `demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hor_spark.cli.display import print_json
from hor_spark.cli.flags import flags, json_flag
from hor_spark.cli.help import command
from hor_spark.options import EngineOptions, StoreOptions

if TYPE_CHECKING:
    from hor_spark.report.sections.section import Section
    from hor_spark.simulate.truth import Truth


@command(
    "simulate --discount-per shelf --all-users --output data/store",
    first=("output", "clicks", "discount_per", "all_users"),
)
@click.option("--output", required=True, metavar="DIR", help="Folder for the store.")
@json_flag
@flags(EngineOptions, StoreOptions)
def simulate(output: str, as_json: bool, **store_flags: Any) -> None:
    """Make up a store's logs and receipts, and write the true answers beside them."""
    engines = EngineOptions.parse({name: store_flags.pop(name) for name in EngineOptions.names()})
    options = StoreOptions.parse(store_flags)
    from hor_spark.cli import terminal
    from hor_spark.io.storage.locks import check_output
    from hor_spark.model.records import as_plain
    from hor_spark.report.text import section_parts
    from hor_spark.simulate.store import write_store

    check_output(output, "store")
    truth = write_store(None, output, options, engines)
    if as_json:
        print_json(as_plain(truth))
    else:
        terminal.show(section_parts(_truth_section(truth, options))[1:])


def _truth_section(truth: "Truth", options: StoreOptions) -> "Section":
    """Return a table of each segment's true effect, and its effect in the simulated sample."""
    from hor_spark.report.formatting import number
    from hor_spark.report.sections.section import Section

    note = "The logs show a discount only on what was bought, so no fit sees these figures."
    if options.has_shelf:
        effect = "risk ratio"
        ratios = [(segment.risk_ratio, segment.sample_risk_ratio) for segment in truth.segments]
        if truth.risk_ratio is not None:
            note = f"The whole store's risk ratio is {number(truth.risk_ratio)}. {note}"
    else:
        effect = "odds ratio"
        ratios = [(segment.odds_ratio, segment.sample_odds_ratio) for segment in truth.segments]
    for name, returns in {"clicks": truth.net, "receipts": truth.receipts}.items():
        if returns:
            note += (
                f" In the {name}, each 1 of discount adds {returns.gross:.2f} to the product's "
                f"sales, and {returns.net:.2f} to the store's."
            )
    return Section(
        "The simulated truth",
        ["segment", ">visits", f">{effect}", ">in this sample"],
        [
            [segment.rule, f"{segment.visits:,}", number(true), number(sampled)]
            for segment, (true, sampled) in zip(truth.segments, ratios, strict=True)
        ],
        note,
    )


@command("demo")
@click.option("--folder", default=".", metavar="DIR", help="Where data/ and out/ go. [default: .]")
@flags(StoreOptions, only=("clicks",))
@flags(EngineOptions, only=("engine",))
def demo(folder: str, clicks: str | None, engine: str | None) -> None:
    """Analyse a made-up store, and compare the answer with the truth."""
    options = StoreOptions.parse({"clicks": clicks, "discount_per": "shelf", "all_users": True})
    from hor_spark.cli.demo import run_demo
    from hor_spark.cli.terminal import without_warnings

    with without_warnings():  # they would bury the story, and the report has them
        story = run_demo(Path(folder), options, EngineOptions.parse({"engine": engine}))
    click.echo(story)
