"""The oldest libraries that we declare, and the newest Pythons, give the same figures."""

import re
import tomllib

import pandas as pd
import pytest

from hor_spark import load, run
from tests.drills.environments import ROOT, call, environment

DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
LOWEST = [re.sub(r">=([\d.]+).*", r"==\1", own) for own in DECLARED]
SMOKE = """
import numpy, hor_spark
from sklearn.model_selection import GridSearchCV
x = numpy.random.default_rng(0).integers(0, 2, (4000, 3))
rows = __import__("pandas").DataFrame(x, columns=["a", "t", "y"])
forest = hor_spark.HORForest(treatment="t", outcome="y", features="a", trees=4)
GridSearchCV(forest, {"max_depth": [1]}, cv=2, error_score="raise").fit(rows).predict(rows)
"""


@pytest.mark.drill
@pytest.mark.parametrize(
    ("python", "packages"),
    [("3.11", [ROOT, *LOWEST]), ("3.12", [f"{ROOT}[spark35]"]), ("3.14", [ROOT])],
    ids=["lowest", "spark35-on-3.12", "3.14"],
)
def test_both_engines_run(store, tmp_path, python, packages):
    programs = environment(tmp_path, *packages, python=python)
    print(call(programs / "pip", "freeze", cwd=tmp_path))
    audited = store / "audited_views.csv"
    expected = run("jd", source=store, audited=audited, engine="local")
    for engine in ("local", "spark"):
        flags = ["--source", store, "--audited", audited, "--engine", engine, "--output", engine]
        call(programs / "hor-spark", "run", "jd", *flags, cwd=tmp_path)
        # Versions of SciPy differ in a quantile's tenth digit, and so do the models' ids.
        found = load(tmp_path / engine).segments().assign(model_id=expected.model_id)
        pd.testing.assert_frame_equal(found, expected.segments(), rtol=1e-8)
        assert len(found) > 1
    assert "The true effects are known" in call(
        programs / "hor-spark", "demo", "--clicks=100000", cwd=tmp_path
    )
    call(programs / "python", "-c", SMOKE, cwd=tmp_path)
