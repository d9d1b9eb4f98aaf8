"""The paper's medical analysis, on the International Stroke Trial, or with --plco on its own data.

The paper looks at an event among all patients, and then at how grave it was among those who had
it. Here those are death within 14 days, and death from a recurrent stroke among those deaths.
"""

from typing import Any

import pandas as pd

from hor_spark import HORTree, Model, run
from scripts.studies.sheet import ROOT, Sheet, parser_for, public_file, shown

FEATURES = ["AGE", "RSBP", "RDELAY", "SEX", "RCONSC", "STYPE"]
RULES: dict[str, dict[str, Any]] = {
    "paper's rule": {"preset": "paper", "p_max": 0.1},
    "defaults": {},
}
PUBLISHED = {
    "plco": "0.80 (0.74 to 0.86); men 0.68 to 0.83, women 0.77 to 0.98",
    "plco-stage": "0.98 to 1.36; up to 60 years 0.64 to 1.24, older 1.03 to 1.53",
}
HEADERS = ["outcome", "rule", "patients", "odds ratio", "segments", "first split"]


def line(model: Model) -> list[object]:
    summary = model.summary()
    first = ["{left} (Q = {q:.1f})".format(**split) for split in summary["splits"][:1]]
    figures = f"{summary['rows']:,}", shown(summary["overall"][0]), len(summary["segments"])
    return [*figures, *(first or ["none"])]


def stroke_trial(sheet: Sheet) -> None:
    trial, rows = pd.read_csv(public_file("stroke-trial.csv.gz"), low_memory=False), []
    deaths = trial[trial.ID14 == 1].assign(recurrent=lambda d: d.DDEADC.isin([2, 3]))
    for title, patients, outcome in (
        ("death within 14 days", trial, "ID14"),
        ("of those, from a recurrent stroke", deaths, "recurrent"),
    ):
        for name, options in RULES.items():
            tree = HORTree(treatment="RXASP", outcome=outcome, features=FEATURES, **options)
            rows.append([title, name, *line(model := tree.fit(patients))])
            sheet.figure(f"{outcome}-{options.get('preset', 'defaults')}", model.plot())
    sheet.table("Aspirin in the stroke trial (not the paper's data)", HEADERS, rows)


def plco(sheet: Sheet, file: str) -> None:
    rows = []
    for name, published in PUBLISHED.items():
        model = run(ROOT / "conf" / f"{name}.toml", source=file, output=sheet.folder / name)
        rows.append([name, "paper's rule", *line(model), published])
        sheet.figure(name, model.plot())
    sheet.table("Screening in PLCO", [*HEADERS, "published"], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--plco", metavar="FILE", help="the trial's colorectal file")
    arguments = parser.parse_args()
    sheet = Sheet(arguments.output, "medical")
    if arguments.plco:
        plco(sheet, arguments.plco)
    else:
        stroke_trial(sheet)


if __name__ == "__main__":
    main()
