"""A new part takes one module and one line, as docs/architecture.md says. Tried on a copy."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hor_spark
from tests.samples import two_groups

HERE = Path(__file__).parent
# Each example's folder, the file that registers it, the line that it follows, and its own line.
PARTS = {
    "kept_ratio.py": (
        "estimation/tables",
        "../../model/effects.py",
        "_OFFERED = (",
        'Effect(name="kept-ratio", label="kept ratio", equation="tables.kept_ratio.KeptRatio", '
        "is_ratio=True),",
    ),
    "halved.py": ("designs", "../options/fit.py", '    "audit",', '"halved",'),
    "sizes.py": ("report/sections", "order.py", '"weights.balance",', '"sizes.sizes",'),
}
ROWS = two_groups([0] * 10_000 + [1] * 10_000)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Fits rows with the command of the extended copy. Returns what it prints, and its output."""
    folder = tmp_path_factory.mktemp("extended")
    package = shutil.copytree(Path(hor_spark.__file__).parent, folder / "hor_spark")
    for module, (home, registry, after, line) in PARTS.items():
        shutil.copy(HERE / module, package / home)
        file = package / home / registry
        file.write_text(file.read_text().replace(after, f"{after}\n    {line}"))

    def fit(rows, *flags):
        rows.to_csv(folder / "rows.csv", index=False)
        columns = ["--treatment=t", "--outcome=y", "--features=x", "--output=out"]
        command = [sys.executable, "-m", "hor_spark", "fit", "rows.csv", *columns, *flags]
        # Numba would compile its kernels anew for the copy.
        environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout, folder / "out"

    return fit


def test_a_new_effect_and_a_new_section(fitted):
    printed, output = fitted(ROWS, "--effect=kept-ratio", "--continuity=0", "--details")
    kept = 1 - ROWS.groupby(["x", "t"]).y.mean().unstack()
    _, *leaves = json.loads((output / "model.json").read_text())["nodes"]
    estimates = [leaf["effects"][0]["interval"]["estimate"] for leaf in leaves]
    assert estimates == pytest.approx(list(kept[0] / kept[1]))
    assert "kept ratio (95%)" in printed and "Sizes of the segments" in printed
    page = (output / "report.html").read_text()
    assert "<svg" in page.partition('<section id="sizes">')[2]


def test_a_new_kind_of_evidence(fitted):
    hidden = ROWS.assign(t=ROWS.t.where(ROWS.y == 1))
    flags = "--unbought=halved", "--effect=risk-ratio", "--continuity=0", "--json"
    summary = json.loads(fitted(hidden, *flags)[0])
    purchases = hidden.groupby(["x", "t"]).size().unstack()
    estimates = [segment["effects"][0]["estimate"] for segment in summary["segments"]]
    assert estimates == pytest.approx(list(purchases[1] / purchases[0]))
    assert "a coin gave out" in summary["assumption"]
