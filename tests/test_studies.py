"""The studies' cases on their first few seeds. The margin allows for the number of cases."""

import pytest

from scripts.studies import drift, error_rates, unknown_discounts
from scripts.studies.harness import ErrorRatio, run_once

CASES = error_rates.CASES + unknown_discounts.CASES + drift.CASES


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_small_run_meets_its_target(case):
    slow = any(word in case.name for word in ("forest", "confounders", "range", "certified"))
    runs = 1 if isinstance(case, ErrorRatio) else 4 if slow else 12
    cells, met = case.judge([run_once(case, number) for number in range(runs)], confidence=0.999)
    assert met, cells
