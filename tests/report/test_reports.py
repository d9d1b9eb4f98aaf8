import csv
import io

import numpy as np
import pytest

from hor_spark.report.csv import segments_csv
from tests.samples import fit, respond, two_groups


@pytest.mark.parametrize(
    ("low", "high", "rules"),
    [
        ([1, np.nan], [2, 2], ["x <= 1 or missing", "x > 1"]),
        ([1.5, 2], [np.nan] * 2, ["x is not missing", "x is missing"]),
        (["a", "b"], ["c", None], ["x in {a, b}", "x = c or missing"]),
        (["a", "a"], ["b", "c, d"], ["x = a", "x != a"]),
        (["a", "b"], [None, None], ["x in {a, b}", "x is missing"]),
    ],
)
def test_rules_in_words(low, high, rules):
    summary = fit(two_groups(low * 400 + high * 401), max_depth=1).summary()
    assert [segment["rule"] for segment in summary["segments"]] == rules


def test_bounds_on_one_feature_are_joined():
    frame = two_groups(np.arange(9_000) % 3)
    frame = respond(frame, 2.0 * (frame.x == 1), np.random.default_rng(1))
    assert [s["rule"] for s in fit(frame).summary()["segments"]] == [
        "x <= 0",
        "0 < x <= 1",
        "x > 1",
    ]


def test_users_text_stays_text():
    name = "=<script>[red]\x1b"
    model = fit(two_groups(np.repeat([0, 1], 500)).rename(columns={"x": name}), [name])
    assert "<script>" not in model.to_html() and "&lt;script&gt;" in model.to_html()
    assert "[red]" in str(model) and "\x1b" not in str(model)
    assert (
        next(csv.DictReader(io.StringIO(segments_csv(model.tree, model.model_id))))["rule"]
        == f"'{name} <= 0"
    )
