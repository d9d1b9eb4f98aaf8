"""What a store's logs alone allow, and what a small audit adds, beside the simulated truth."""

import json
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from textwrap import fill

from hor_spark import load
from hor_spark.cli import commands
from hor_spark.io.runs import visits_of
from hor_spark.report.answer import answer
from hor_spark.report.figures import interval_text

STORE, LOGS, AUDIT = Path("data/demo"), Path("out/demo"), Path("out/demo-audit")


def hor_spark(*arguments: object) -> None:
    """The command, in this process, so that all steps share one Spark. Only its progress shows."""
    with redirect_stdout(StringIO()):
        commands.main([str(argument) for argument in arguments], standalone_mode=False)


def say(heading: str, sentences: list[str]) -> None:
    print(f"\n{heading}")
    for sentence in sentences:
        print(fill(sentence, 98, initial_indent="  ", subsequent_indent="    "))


def main() -> None:
    hor_spark("simulate", "--clicks", 1_000_000, "--output", STORE)
    hor_spark("run", "conf/demo.toml", "--audited", STORE / "audited_views.csv", "--output", AUDIT)
    hor_spark("fit", visits_of(AUDIT), "--unbought", "ambiguous", "--output", LOGS)
    truth, audited = json.loads((STORE / "truth.json").read_text()), load(AUDIT).summary()

    say(
        "1. The logs alone, which show a discount only on what was bought",
        answer(load(LOGS).summary()),
    )
    found = [
        f"  {s['rule']}: odds ratio {interval_text(s['effects'][0])}" for s in audited["segments"]
    ]
    first, *_, size, assumption = answer(audited)
    say("2. With an audit of 2% of the unbought visits", [size, first, *found, assumption])
    real = [f"  {s['rule']}: odds ratio {s['odds_ratio']:.2f}" for s in truth["segments"]]
    say(
        "3. The simulated truth",
        ["Discounts were aimed at plus members, who respond as others do.", *real],
    )
    print(f"\nReports: {LOGS}/report.html and {AUDIT}/report.html")


if __name__ == "__main__":
    main()
