"""What each release stored still opens. `formats/N` holds examples of format version N."""

import json
from pathlib import Path

import pandas as pd
import pytest

from hor_spark import RobustHORTree, load

FORMATS = Path(__file__).parent / "formats"


def assert_holds(new, old):
    """A later release may say more, but not less."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old)


@pytest.mark.parametrize("expected", sorted(FORMATS.glob("*/*.summary.json")), ids=lambda p: p.name)
def test_stored_models_and_runs_open(expected):
    name = expected.name.removesuffix(".summary.json")
    model = load(expected.with_name(name))
    assert_holds(model.summary(), json.loads(expected.read_text()))
    scored = pd.read_csv(expected.with_name(f"{name}.scores.csv"))
    features = scored.loc[:, ~scored.columns.str.startswith("hor_")]
    found = model.transform(features, intervals="hor_effect_low" in scored)
    pd.testing.assert_frame_equal(found, scored, check_dtype=False)
    assert model.model_id in model.to_html()


@pytest.mark.parametrize("visits", sorted(FORMATS.rglob("*visits")), ids=lambda p: p.name)
def test_stored_visit_tables_open(visits, engine):
    summary = RobustHORTree(engine=engine, max_depth=1).fit(visits).summary()
    audit = json.loads((visits / "_audit.json").read_text())
    assert (summary["rows"], summary["bought"]) == (audit["visits"]["out"], audit["bought"])
    assert summary["audit"] == audit
