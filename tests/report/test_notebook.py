import io
import sys
import time
import types

import pytest

from hor_spark import InputError, progress
from tests.report.models import MODELS
from tests.samples import MIXED, fit, mixed_table


def test_a_model_displays_as_its_tree_and_table():
    model = MODELS["plain"]()
    shown = model._repr_html_()
    assert 'id="tree"' in shown and 'id="segments"' in shown
    assert "<html" not in shown and "<img" not in shown
    table = model.segments()
    assert table.rule.tolist() == [segment["rule"] for segment in model.summary()["segments"]]
    assert table.decision.tolist() == [s["decision"]["action"] for s in model.summary()["segments"]]


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        ("plain", "segments"),
        ("robust", "segments"),
        ("robust", "gamma"),
        ("robust", "calibration"),
        ("forest", "importances"),
    ],
)
def test_plots_can_be_saved(model, kind):
    figure, file = MODELS[model]().plot(kind), io.BytesIO()
    figure.savefig(file, format="png")
    assert file.getvalue().startswith(b"\x89PNG") and figure.axes[0].has_data()
    assert "<img" not in figure._repr_svg_()


def test_a_plot_without_data_is_refused():
    with pytest.raises(InputError, match="no plot 'gamma'"):
        MODELS["plain"]().plot("gamma")


def test_a_notebook_hears_of_long_steps_only(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    with progress.step("Short"):
        pass
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    heard = ""
    with progress.step("Long"):
        for _ in range(1_000):
            if "\n" in (heard := heard + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert heard == "Long ...\n"


def test_spark_jobs_have_names(spark):
    fit(spark.createDataFrame(mixed_table(3)), MIXED, max_depth=1)
    jobs = spark.sparkContext._jsc.sc().statusStore().jobsList(None)
    assert "hor-spark: Growing level 1" in jobs.head().description().toString()
    assert spark.sparkContext.getLocalProperty("spark.job.description") is None


def test_a_range_without_an_upper_bound_is_drawn_past_no_effect():
    model = MODELS["bare root"]()
    (overall,) = model.summary()["overall"]
    assert overall["range_low"] < 1 and overall["range_high"] is None
    start, end = model.plot("segments").axes[0].lines[0].get_xdata()
    assert start == overall["range_low"] and end > 2
