"""A small version of each case in the study of defaults.

Each fault made most fits err. So a case has just enough runs to tell its target from an error in
four runs of five, by the rule of test_error_rates.py.
"""

from functools import cache

import numpy as np
import pytest

from scripts.studies import defaults
from scripts.studies.harness import Median, run_once
from tests.studies.test_error_rates import Check, one_thread  # noqa: F401


@pytest.mark.simulations
@pytest.mark.parametrize("panel", defaults.CASES, ids=lambda panel: panel.name)
def test_a_case_meets_its_targets(panel):
    run = cache(lambda number: run_once(panel, number))
    for measure in panel.measures:
        if isinstance(measure, Median):
            assert measure.judge([measure.trial(run(number)) for number in range(3)])[1]
        elif measure.low or measure.high < 1:
            runs, allowed = Check(measure, broken=0.8).plan()
            answers = [np.ravel(measure.trial(run(number)))[0] for number in range(runs)]
            assert answers.count(not measure.low) <= allowed, measure.name
        else:
            assert measure.trial(run(0)) in (True, False)
