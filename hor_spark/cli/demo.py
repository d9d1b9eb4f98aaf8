"""What a store's logs alone allow, and what a small audit adds, beside the simulated truth."""

from pathlib import Path
from textwrap import fill

from hor_spark.options import FitOptions, StoreOptions
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.running import run
from hor_spark.pipeline.sequence import run_table
from hor_spark.report.answer import answer
from hor_spark.report.formatting import estimate_text
from hor_spark.report.summarizing import summarize
from hor_spark.simulate.store import write_store
from hor_spark.spark.session import get_spark
from hor_spark.storage.runs import visits_of
from hor_spark.unbought.choice import NOTHING_KNOWN


def _part(heading: str, sentences: list[str]) -> str:
    lines = (fill(text, 98, initial_indent="  ", subsequent_indent="    ") for text in sentences)
    return "\n".join(["", heading, *lines])


def tell_story(folder: Path, options: StoreOptions) -> str:
    store, logs, audit = folder / "data/demo", folder / "out/demo", folder / "out/demo-audit"
    truth = write_store(get_spark(), store, options)
    with_audit = run("jd", source=store, audited=store / "audited_views.csv", output=audit)
    hidden = FitOptions(unbought=NOTHING_KNOWN)
    without = run_table(TablePipeline(source=visits_of(audit), output=logs, fit=hidden))
    audited, alone = (summarize(model.tree, model.model_id) for model in (with_audit, without))

    found = [f"  {s.rule}: odds ratio {estimate_text(s.effects[0])}" for s in audited.segments]
    first, *_, size, assumption = answer(audited)
    real = [f"  {s.rule}: odds ratio {s.odds_ratio:.2f}" for s in truth.segments]
    aimed = "Discounts were aimed at plus members, who respond as others do."
    parts = [
        _part("1. The logs alone, which show a discount only on what was bought", answer(alone)),
        _part("2. With an audit of 2% of the unbought visits", [size, first, *found, assumption]),
        _part("3. The simulated truth", [aimed, *real]),
        f"\nReports: {logs}/report.html and {audit}/report.html",
    ]
    return "\n".join(parts)
