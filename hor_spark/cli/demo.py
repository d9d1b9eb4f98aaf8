"""What the paper and what witnesses make of one store's logs, beside the simulated truth."""

from pathlib import Path
from textwrap import fill

from hor_spark.backends.choice import choose
from hor_spark.io.storage.runs import visits_of
from hor_spark.options import EngineOptions, FitOptions, StoreOptions
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.runner import run, run_table
from hor_spark.report.answer import answer
from hor_spark.report.formatting import effect_text, number
from hor_spark.report.summarizing import summarize
from hor_spark.simulate.store import write_store


def _part(heading: str, sentences: list[str]) -> str:
    lines = (fill(text, 98, initial_indent="  ", subsequent_indent="    ") for text in sentences)
    return "\n".join(["", heading, *lines])


def tell_story(folder: Path, options: StoreOptions, engines: EngineOptions) -> str:
    """Simulate the store under `folder`, fit its logs in both ways, and return what to print."""
    store, shelf, paper = folder / "data/demo", folder / "out/demo", folder / "out/demo-paper"
    engines = EngineOptions.parse({"engine": choose(engines, None)})
    truth = write_store(None, store, options, engines)
    ambiguity = FitOptions(engine=engines.engine)
    models = (
        run("jd", source=store, output=shelf, unbought="witness", engine=engines.engine),
        run_table(TablePipeline(source=visits_of(shelf), output=paper, fit=ambiguity)),
    )
    witnessed, ambiguous = (summarize(model.tree, model.model_id) for model in models)

    found = [f"  {s.rule}: {effect_text(s.effects[0])}" for s in witnessed.segments]
    said, ranges = answer(witnessed), answer(ambiguous)
    real = [
        f"  {s.rule}: {s.risk_ratio:.2f}, and {number(s.sample_risk_ratio)} in these very visits"
        for s in truth.segments
    ]
    setting = (
        "Products had promotions and sale days, and coupons were aimed at plus members. The "
        f"overall risk ratio is {number(truth.risk_ratio)}."
    )
    if witnessed.readings and witnessed.readings.alarms:
        real.append(
            "Demand has no peaks here and discounts draw no visits, so any warning above is a "
            "false alarm. Each of the two sounds for about one sound store in twenty."
        )
    parts = [
        _part(
            "1. The paper's robust tree, on logs that show no unbought visit's discount",
            [*ranges.sureness, *ranges.findings[:1]],
        ),
        _part(
            "2. The same logs, with each discount read off other customers' purchases",
            [
                *said.warnings,
                said.headline,
                *said.earnings,
                *said.findings,
                *found,
                said.assumption,
            ],
        ),
        _part("3. The simulated truth", [setting, *real]),
        f"\nReports: {paper}/report.html and {shelf}/report.html",
    ]
    return "\n".join(parts)
