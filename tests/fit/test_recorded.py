"""No fit changes its result unnoticed, or takes more passes. Other tests check that it is right."""

import json
from functools import partial

import pytest

from scripts import reference
from tests.fit import recording

RECORDED = {own["case"]: own for own in map(json.loads, recording.FILE.read_text().splitlines())}


def flattened(content, path=""):
    if not isinstance(content, dict | list) or not content:
        return {path: str(content) if isinstance(content, dict | list) else content}
    parts = content.items() if isinstance(content, dict) else enumerate(content)
    return {k: v for key, part in parts for k, v in flattened(part, f"{path}/{key}").items()}


@pytest.mark.slow
@pytest.mark.parametrize("case", recording.CASES)
def test_a_fit_gives_its_recorded_summary_in_no_more_passes(case):
    now, then = recording.record(case), dict(RECORDED[case])
    assert now.pop("passes", 0) <= then.pop("passes", 0)
    close = partial(pytest.approx, rel=1e-7, abs=1e-10)
    expected = {k: close(v) if isinstance(v, float) else v for k, v in flattened(then).items()}
    assert flattened(now) == expected


@pytest.mark.parametrize("case", [case for case in recording.CASES if case.endswith("clustered")])
def test_the_support_matrix_of_the_docs_says_which_fits_run(case):
    kind, effect, design, _ = case.split()
    design, adjustment = ("known", design) if design in reference.ADJUSTMENTS else (design, None)
    is_listed = kind in reference.supported(effect, design, adjustment)
    assert is_listed == ("refused" not in RECORDED[case])
