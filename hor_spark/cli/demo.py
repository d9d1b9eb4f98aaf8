"""The demo: one made-up store, with the paper's answer, ours, the truth, and the net gain."""

from pathlib import Path
from textwrap import fill

from hor_spark.backends.engine_choice import choose
from hor_spark.io.storage.runs import visits_of
from hor_spark.options import EngineOptions, FitOptions, StoreOptions
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.runner import run, run_table
from hor_spark.report.amounts import possible_effects
from hor_spark.report.brief import brief
from hor_spark.report.formatting import factor_text
from hor_spark.report.sections.responses import response_text
from hor_spark.report.summarizing import summarize
from hor_spark.report.summary import Summary
from hor_spark.report.text import PIPED_WIDTH
from hor_spark.simulate.store import write_store
from hor_spark.simulate.truth import TrueSegment, Truth

_MARGIN = 0.3  # the store has no costs, so the demo assumes this share of each price as profit


def run_demo(folder: Path, options: StoreOptions, engines: EngineOptions) -> str:
    """Simulate the store under `folder`, fit its logs in both ways, and return what to print."""
    store, output, paper_output = (
        folder / own for own in ("data/demo", "out/demo", "out/demo-paper")
    )
    # The simulation and both fits use one engine, so that the choice is announced once.
    engines = EngineOptions.parse({"engine": choose(engines, None)})
    truth = write_store(None, store, options, engines)
    fit = {"unbought": "witness", "margin": _MARGIN, "currency": "$", "engine": engines.engine}
    model = run("jd", None, source=store, output=output, **fit)
    paper_options = FitOptions(engine=engines.engine)
    paper_model = run_table(
        TablePipeline(source=visits_of(output), output=paper_output, fit=paper_options)
    )
    ours, papers = (summarize(own.tree, own.model_id) for own in (model, paper_model))
    screen = brief(ours)
    opening = (
        f"A made-up store logged {options.clicks:,} clicks. Its logs show a discount only on what "
        "was bought. It sells its own products (1P) and other sellers' (3P). Do the discounts pay?"
    )
    parts = {
        "1. The paper's method shows what the logs cannot rule out.": [possible_effects(papers)],
        "2. Our method finds each visit's discount in other customers' purchases.": (
            screen.warnings if ours.ranges else _our_effects(ours)
        ),
        "3. The true effects are known, because the store is made up.": [
            _true_effect(segment) for segment in truth.segments
        ],
        f"4. The net gain, at a margin of {_MARGIN:.0%}.": [
            *screen.reasons[:1],
            *_true_returns(truth),
            *screen.earnings,
            screen.headline,
        ],
    }
    lines = [fill(opening, PIPED_WIDTH)]
    for heading, sentences in parts.items():
        indented = (
            fill(s, PIPED_WIDTH, initial_indent="   ", subsequent_indent="   ") for s in sentences
        )
        lines += ["", heading, *indented]
    return "\n".join([*lines, "", f"The full report is {output / 'report.html'}."])


def _our_effects(summary: Summary) -> list[str]:
    """Return a line for each segment, with the change in the chance of a purchase."""
    return [
        f"{'Where' if summary.splits else 'For'} {summary.name_of(segment.rule)}, a discount "
        f"changes purchases by {response_text(summary, segment.effects[0])}."
        for segment in summary.segments
    ]


def _true_effect(segment: TrueSegment) -> str:
    feature, value = segment.rule.split(" = ")
    return f"Where “{feature}” is {value}, the true change is {factor_text(segment.risk_ratio)}."


def _true_returns(truth: Truth) -> list[str]:
    if not (returns := truth.net):
        return []
    return [f"The true extra sales are ${returns.gross:.2f} and ${returns.net:.2f}."]
