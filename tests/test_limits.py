"""What is past a limit, or damaged, is refused by a process that may take 2 GB."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from hor_spark import HORForest
from hor_spark.model.storage import MOST_BYTES
from tests.samples import MIXED, fit, mixed_table

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from hor_spark.cli import main
for arguments in json.loads(sys.argv[1]):
    try:
        main(arguments)
    except SystemExit as stop:
        print(f"<<{stop.code}>>", file=sys.stderr)
"""


def assert_refused(cases):
    arguments = json.dumps([list(map(str, command)) for command, _ in cases])
    done = subprocess.run([sys.executable, "-c", CAPPED, arguments], capture_output=True, text=True)
    *answers, rest = done.stderr.split("<<2>>\n")
    assert (len(answers), rest) == (len(cases), ""), done.stderr[-2_000:]
    for (_, message), answer in zip(cases, answers, strict=True):
        assert message in answer and len(answer) < 2_000, answer[:2_000]


@pytest.mark.slow
def test_input_past_each_limit(tmp_path):
    numbers = np.arange(20_000)
    frame = pd.DataFrame({"t": numbers % 2, "y": numbers // 2 % 2, "x": np.sin(numbers)})
    frame = frame.assign(arm=numbers % 51, store=numbers % 1_001, band=numbers % 997, n=10**12)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    wide = {f"x{j}": np.sin(numbers[:300] + j) for j in range(5_001)}
    pd.DataFrame(wide | {"t": frame.t[:300], "y": frame.y[:300], "s": numbers[:300]}).to_parquet(
        tmp_path / "wide.parquet"
    )
    (tmp_path / "wider.csv").write_text(",".join(f"x{j}" for j in range(20_001)) + "\n")
    (tmp_path / "line.csv").write_text("x" * (20 << 20))
    some = ",".join(list(wide)[:1_000])

    def fitting(*flags, file="rows.csv"):
        columns = ["--treatment", "t", "--outcome", "y", "--features", "x"]
        return ["fit", tmp_path / file, *columns, *flags]

    assert_refused(
        [
            (fitting("--features", "all", file="wide.parquet"), "limit of 5,000"),
            (fitting("--features", ",".join(wide)), "at most 5,000"),
            (fitting(file="wider.csv"), "limit is 20,000"),
            (fitting(file="line.csv"), "more than 16 MB"),
            (fitting("--treatment", "arm"), "limit of 50 arms"),
            (fitting("--strata", "store"), "limit of 1,000"),
            (fitting("--count", "n"), "limit of 10,000,000,000,000"),
            (fitting("--max-bins", 255), "254"),
            (fitting("--max-depth", 31), "30"),
            (fitting("--trees", 2_001), "2000"),
            (fitting("--stability", 1_001), "1000"),
            (fitting("--scenarios", 20_001), "20000"),
            (fitting("--confounders", ",".join(list(wide)[:51])), "at most 50"),
            (
                fitting(
                    "--features", some, "--strata", "s", "--max-bins", 254, file="wide.parquet"
                ),
                "limit is 256",
            ),
        ]
    )


@pytest.mark.parametrize("kind", ["tree", "forest"])
@pytest.mark.slow
def test_damaged_and_oversized_models(tmp_path, kind):
    options = {"estimator": HORForest, "trees": 2} if kind == "forest" else {}
    text = fit(mixed_table(0), MIXED, **options).to_json()

    def changed(**parts):
        return json.dumps(json.loads(text) | parts)

    models = {
        "damaged": [text[: len(text) // 2], "[" * 1_000_000, changed(options={}), changed(arms=[])],
        "damaged at nodes.0": [changed(nodes=[0] * 7_000_000)],
        "larger than": [changed(nodes=[[]] * 2_500_000), changed(notes=[""] * 9_000_000)],
    }
    cases = []
    for message, contents in models.items():
        for content in contents:
            (file := tmp_path / f"{len(cases)}.json").write_text(content)
            cases.append((["show", file], message))
    with (tmp_path / "huge.json").open("w") as file:
        file.write(text)
        file.truncate(80 * MOST_BYTES)
    assert_refused([*cases, (["show", tmp_path / "huge.json"], "larger than")])
