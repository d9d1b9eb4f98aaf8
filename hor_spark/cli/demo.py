"""The demo: one simulated store, fitted by the paper's method and by witnesses, and its truth."""

from pathlib import Path
from textwrap import fill

from hor_spark.backends.engine_choice import choose
from hor_spark.io.storage.runs import visits_of
from hor_spark.options import EngineOptions, FitOptions, StoreOptions
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.runner import run, run_table
from hor_spark.report.answer import answer
from hor_spark.report.formatting import effect_text, number, spanned
from hor_spark.report.summarizing import summarize
from hor_spark.report.summary import Summary
from hor_spark.simulate.store import write_store
from hor_spark.simulate.truth import TrueReturns

_FEWEST_HOUSEHOLDS = 50  # the receipts of fewer show too little


def _section(heading: str, sentences: list[str]) -> str:
    """Return a heading with its sentences, wrapped and indented."""
    lines = (fill(text, 98, initial_indent="  ", subsequent_indent="    ") for text in sentences)
    return "\n".join(["", heading, *lines])


def _returns(source: str, summary: Summary, truth: TrueReturns | None) -> list[str]:
    """Return a line for each return that was measured, with the true one beside it."""
    measured = vars(summary.net).items() if summary.net and truth else ()
    return [
        f"{source}, {name}: {spanned(figure)}; in truth {getattr(truth, name):.2f}"
        for name, figure in measured
        if figure
    ]


def run_demo(folder: Path, options: StoreOptions, engines: EngineOptions) -> str:
    """Simulate the store under `folder`, fit its logs in both ways, and return what to print."""
    store = folder / "data/demo"
    witness_output, paper_output = folder / "out/demo", folder / "out/demo-paper"
    # The simulation and both fits use one engine, so that the choice is announced once.
    engines = EngineOptions.parse({"engine": choose(engines, None)})
    truth = write_store(None, store, options, engines)
    paper_options = FitOptions(engine=engines.engine)
    models = (
        run("jd", source=store, output=witness_output, unbought="witness", engine=engines.engine),
        run_table(
            TablePipeline(source=visits_of(witness_output), output=paper_output, fit=paper_options)
        ),
    )
    witness_summary, paper_summary = (summarize(model.tree, model.model_id) for model in models)

    returns = _returns("Clicks", witness_summary, truth.net)
    if options.household_count >= _FEWEST_HOUSEHOLDS:
        model = run(
            "receipts", source=store, output=folder / "out/demo-receipts", engine=engines.engine
        )
        returns += _returns("Receipts", summarize(model.tree, model.model_id), truth.receipts)
    estimates = [
        f"  {segment.rule}: {effect_text(segment.effects[0])}"
        for segment in witness_summary.segments
    ]
    witness_answer, paper_answer = answer(witness_summary), answer(paper_summary)
    true_ratios = [
        f"  {segment.rule}: {segment.risk_ratio:.2f}, "
        f"and {number(segment.sample_risk_ratio)} in these very visits"
        for segment in truth.segments
    ]
    setting = (
        "Products had promotions and sale days, and coupons were aimed at plus members. The "
        f"overall risk ratio is {number(truth.risk_ratio)}."
    )
    sections = [
        _section(
            "1. The paper's robust tree, on logs that show no unbought visit's discount",
            [*paper_answer.sureness, *paper_answer.findings[:1]],
        ),
        _section(
            "2. The same logs, with each discount read off other customers' purchases",
            [
                *witness_answer.warnings,
                witness_answer.headline,
                *witness_answer.earnings,
                *witness_answer.findings,
                *estimates,
                witness_answer.assumption,
            ],
        ),
        _section("3. The simulated truth", [setting, *true_ratios]),
        _section(
            "4. Extra sales at regular prices for each 1 of markdown, ours and the true ones",
            returns,
        ),
        f"\nReports: {paper_output}/report.html and {witness_output}/report.html",
    ]
    return "\n".join(sections)
