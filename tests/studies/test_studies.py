"""The studies' measures, rivals and written output."""

import logging
from importlib import import_module

import numpy as np
import pytest
from sklift.metrics import qini_curve
from statsmodels.api import OLS

from scripts.studies import peer_forests, rival_trees, synthetic
from tests.samples import mixed_table


def test_the_synthetic_measures_on_a_partition_worked_by_hand():
    """The first rule spreads over two leaves, one of which it shares. The second has its own."""
    rules = [np.array([1, 1, 0, 0], bool), np.array([0, 0, 0, 1], bool)]
    assert synthetic.measures(np.array([0, 1, 1, 2]), {0, 5, 6}, rules, {0, 1}) == pytest.approx(
        {"complexity": 1.5, "purity": 5 / 6, "accuracy": 0.5, "false detection": 2 / 3}
    )


def test_the_t_stat_rival_splits_by_the_t_of_the_interaction():
    x, t, y, _ = synthetic.draw("2 rules", 2, 0)
    root = rival_trees.grow("t-stat", x, t, y)
    own = x[:, root.feature]
    fitted = OLS(y, np.c_[np.ones(len(y)), own, t, own * t]).fit()
    assert root.gain == pytest.approx(fitted.tvalues[-1] ** 2)


def test_the_peers_qini_curve_is_scikit_uplifts():
    rows = mixed_table(0)
    share, gain = peer_forests.qini_curve(rows, rows.number.to_numpy())
    expected = qini_curve(rows.y, rows.number, rows.t)
    np.testing.assert_allclose([share * len(rows), gain * rows.t.sum()], expected)


@pytest.mark.parametrize(
    ("study", "arguments", "finding"),
    [
        ("voting", [], "p2000 = no | 257,464 | 1.09 (1.06 to 1.13)"),
        ("medical", [], "(0.87 to 1.05) | 1 | none"),
        ("error_bound", ["--runs=2"], "| 20,000 | 2 of 2 |"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isidentifier() else "",
)
@pytest.mark.simulations
def test_a_study_writes_its_table_and_figure(
    public_data, tmp_path, monkeypatch, study, arguments, finding
):
    monkeypatch.setattr("sys.argv", [study, "--output", str(tmp_path), *arguments])
    monkeypatch.setattr(logging.Logger, "setLevel", lambda self, level: None)
    import_module(f"scripts.studies.{study}").main()
    assert finding in next(tmp_path.glob("*/tables.md")).read_text()
    assert any(tmp_path.glob("*/*.png"))
