"""The paper's JD.com study, as conf/jd.toml runs it, beside the published figures.

    python -m scripts.studies.jd files --source FOLDER    JD.com's own four files
    python -m scripts.studies.jd simulated                a made-up store of 20M clicks

Only the first is the paper's data.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hor_spark import Model, run
from scripts.studies.sheet import ROOT, Sheet, parser_for, shown

CONF = ROOT / "conf" / "jd.toml"
TITLES = {
    "files": "JD.com",
    "simulated": "a simulated store (not the paper's data)",
}
AUCS = {"tree": 0.7163, "forest": 0.7295, "neighbours": 0.6914}
IMPUTED = {
    "score": "62.9%; 0.929",
    "draws": "62.9% (0.1%); 0.929 (0.003)",
    "mice": "63.7% (0.4%); 0.895 (0.015)",
    "scenarios": "34.9% (12.6%); 4.072 (3.994)",
}


def fitted(data: str, source: Path | None, clicks: int, output: Path) -> Model:
    if data == "simulated":
        source = source or ROOT / "data" / f"store-{clicks}"
        if not (source / "truth.json").exists():
            simulate = ["simulate", "--clicks", str(clicks), "--output", str(source)]
            subprocess.run([sys.executable, "-m", "hor_spark", *simulate], check=True)
    return run(CONF, source=source, output=output)


def comparison(summary: dict[str, Any]) -> Iterator[tuple[str, object, object]]:
    audit, scores = summary["audit"], {own["model"]: own for own in summary["score_models"]}
    yield "clicks", "", f"{audit['views']['in']:,}"
    yield "visits; bought", "566,004; 42,184", f"{summary['rows']:,}; {summary['bought']:,}"
    yield "purchases at a discount", "61%", f"{audit['bought_discounted'] / audit['bought']:.0%}"
    for name, published in AUCS.items():
        yield f"score's AUC: {name}", published, f"{scores[name]['auc']:.4f}"
    drivers = sorted(summary["score_model"]["importances"].items(), key=lambda item: -item[1])
    yield "the forest's first driver", "price (0.25)", "{} ({:.2f})".format(*drivers[0])
    for own in summary["imputations"]:
        found = "{share:.1%} ({share_sd:.1%}); {effect:.3f} ({effect_sd:.3f})".format(**own)
        yield f"share and odds ratio: {own['method']}", IMPUTED[own["method"]], found
    yield "HOR's segments", "2 at depth 1", len(summary["plain_tree"])
    yield "R-HOR's segments", 3, len(summary["segments"])
    for split in (*summary["splits"], *summary["undone"])[:1]:
        yield (
            "first split",
            "product type",
            "{left}: {verdict}, breaks at {breakdown_gamma:.3f}".format(**split),
        )
    overall = summary["overall"][0]
    yield "overall: the scenarios' lowest interval end", "1.10", f"{overall['sampled_low']:.2f}"
    yield "overall: range", "", shown(overall)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", choices=list(TITLES))
    parser.add_argument("--source", type=Path)
    parser.add_argument("--clicks", type=int, default=20_000_000, help="of the simulated store")
    arguments = parser.parse_args()
    sheet, title = Sheet(arguments.output, f"jd-{arguments.data}"), TITLES[arguments.data]
    model = fitted(arguments.data, arguments.source, arguments.clicks, sheet.folder / "run")
    summary = model.summary()
    sheet.table(f"The study on {title}", ["", "published, on JD.com", "here"], comparison(summary))
    funnel = [
        [table, reason, f"{rows:,}"]
        for table in ("views", "lines", "visits")
        for counts in [summary["audit"][table]]
        for reason, rows in {"in": counts["in"], **counts["removed"], "out": counts["out"]}.items()
        if rows
    ]
    sheet.table("Funnel", ["table", "step", "rows"], funnel)
    trees = [["HOR", s["rule"], shown(s)] for s in summary["plain_tree"]]
    trees += [
        ["R-HOR", s["rule"], shown(s["effects"][0]["worst_case"])] for s in summary["segments"]
    ]
    sheet.table("Segments, as the paper reports them", ["tree", "segment", "odds ratio"], trees)
    kinds = ["segments", "calibration"] + ["gamma"] * bool(summary["splits"] or summary["undone"])
    for kind in kinds:
        sheet.figure(kind, model.plot(kind))


if __name__ == "__main__":
    main()
