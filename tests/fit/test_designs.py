"""Designs that look like mistakes, and are none."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import Table2x2

from hor_spark import InputError
from tests.samples import fit


def trial(treated_events, size=1_000):
    y = np.r_[np.arange(size) < 60, np.arange(size) < treated_events].astype(int)
    return pd.DataFrame({"t": np.repeat([0, 1], size), "y": y, "x": np.arange(2 * size) % 2})


def test_a_treated_arm_without_events_has_an_estimate(engine):
    (overall,) = fit(trial(0), engine=engine).summary()["overall"]
    assert overall["estimate"] == pytest.approx(
        Table2x2(np.array([[0, 1_000], [60, 940]]) + 0.5).oddsratio
    )
    assert overall["ci_high"] < 1


def test_and_in_new_data_it_is_drift(engine):
    (segment,) = fit(trial(120)).evaluate(trial(0), engine=engine)["segments"]
    assert segment["effects"][0]["drift"]


@pytest.mark.parametrize(
    "contact", [-0.15, 0.15, -np.linspace(0.1, 0.2, 2_000)], ids=["net", "cost", "own"]
)
def test_an_amount_may_be_zero_on_untreated_rows_alone(engine, contact):
    frame = trial(120).assign(y=lambda rows: 10 * rows.y + contact * rows.t)
    summary = fit(frame, effect="difference", engine=engine).summary()
    means = frame.groupby("t").y.mean()
    assert summary["overall"][0]["estimate"] == pytest.approx(means[1] - means[0])
    assert not any("unknown" in note for note in summary["notes"])


def test_spend_with_unknown_treatments_filled_in_is_still_refused(engine):
    frame = trial(120).assign(t=lambda rows: rows.t * rows.y, y=lambda rows: rows.y * (10 - rows.t))
    with pytest.raises(InputError, match="filled with 0"):
        fit(frame, effect="difference", engine=engine)
