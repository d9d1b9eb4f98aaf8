"""The commands that make up a store: `simulate` and `demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hor_spark.cli.display import print_json
from hor_spark.cli.flags import flags, json_flag
from hor_spark.options import EngineOptions, StoreOptions

if TYPE_CHECKING:
    from hor_spark.report.sections.section import Section
    from hor_spark.simulate.truth import Truth


@click.command()
@click.option("--output", required=True, metavar="DIR", help="Folder for the store.")
@json_flag
@flags(EngineOptions, StoreOptions)
def simulate(output: str, as_json: bool, **store_flags: Any) -> None:
    """Make up a store in the jd layout, with receipts, and write its truth beside it."""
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
                f" In the {name}, each 1 of markdown adds {returns.gross:.2f} of sales gross, and "
                f"{returns.net:.2f} net."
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


@click.command()
@click.option("--folder", default=".", metavar="DIR", help="Where data/ and out/ go. [default: .]")
@flags(StoreOptions, only=("clicks",))
@flags(EngineOptions, only=("engine",))
def demo(folder: str, clicks: str | None, engine: str | None) -> None:
    """Simulate a store, and set the paper's range and our estimate beside the truth."""
    options = StoreOptions.parse({"clicks": clicks, "discount_per": "shelf"})
    from hor_spark.cli.demo import run_demo

    click.echo(run_demo(Path(folder), options, EngineOptions.parse({"engine": engine})))
