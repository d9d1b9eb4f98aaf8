"""What each release stored still opens. `formats/N` holds examples of format version N."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

from hor_spark import RobustHORTree, load
from hor_spark.model.migrations import MODEL_VERSION

FORMATS = Path(__file__).parent / "formats"
SENTENCES = ("notes", "doubts", "hints", "message", "assumption")


def figures_in(sentences):
    """A sentence may be reworded, as long as it keeps its figures."""
    listed = [sentences] if isinstance(sentences, str) else sentences
    return [sorted(re.findall(r"\d+", sentence)) for sentence in listed]


def as_far_as_seen(decision):
    prices, stored = decision["prices"], decision["largest_discount"]
    deepest = 1 - prices["paid"] / prices["regular"] if prices else 0
    return {end: own and min(own, deepest) if deepest > 0 else None for end, own in stored.items()}


def assert_holds(new, old):
    """A later release may say more, but not less. A discount is advised no deeper than was seen.

    Alarms are among the checks, and a forest's advice is its policy's: the end of its curve.
    """
    if isinstance(old, dict):
        if "instrument" in old:
            alarms = [check for check in new["checks"] if check["code"] == "worded_alarm"]
            assert len(alarms) == len(old["instrument"].pop("alarms"))
        if old.get("by_rows"):
            assert new["total"]["gain"] == pytest.approx(old["curve"][-1]["gain"])
            old = {"curve": old["curve"]}
        for key, value in old.items():
            if key in SENTENCES:
                assert figures_in(new[key]) == figures_in(value)
                continue
            assert_holds(new[key], as_far_as_seen(old) if key == "largest_discount" else value)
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
    scored = pd.read_csv(expected.with_name(f"{name}.scores.csv"), dtype={"hor_arm": str})
    features = scored.loc[:, ~scored.columns.str.startswith("hor_")]
    asked = {"intervals": "hor_effect_low" in scored, "actions": "hor_action" in scored}
    found = model.transform(features, **asked)
    if "hor_reason" in found and "hor_reason" not in scored:
        assert found.pop("hor_reason").isna().all()
    pd.testing.assert_frame_equal(found, scored, check_dtype=False)
    assert model.model_id in model.to_html()


@pytest.mark.parametrize("visits", sorted(FORMATS.rglob("*visits")), ids=lambda p: p.name)
def test_stored_visit_tables_open(visits, engine):
    summary = RobustHORTree(engine=engine, max_depth=1).fit(visits).summary()
    audit = json.loads((visits / "_audit.json").read_text())
    assert (summary["rows"], summary["bought"]) == (audit["visits"]["out"], audit["bought"])
    assert summary["audit"] == audit


def test_stored_ends_of_nights_open(cli):
    """Its folder holds nothing else: a retention job may take the runs."""
    asked = "status", FORMATS / "1" / "ended-nights", "--date"
    assert cli(*asked, "2018-03-11")[0] == 0
    code, out, _ = cli(*asked, "2018-03-12")
    assert code == 2 and "min_rows=1,000,000" in out


@pytest.mark.parametrize("expected", sorted(FORMATS.glob("*/*.summary.json")), ids=lambda p: p.name)
def test_a_stored_model_is_saved_again_in_the_newest_format(expected, tmp_path):
    model = load(expected.with_name(expected.name.removesuffix(".summary.json")))
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["format_version"] == MODEL_VERSION
    again = load(tmp_path / "again.json")
    assert (again.model_id, again.tree) == (model.model_id, model.tree)
    assert again.tree.options.keys() == load(FORMATS / "5" / "durations.json").tree.options.keys()
