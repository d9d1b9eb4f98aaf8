"""Diagnostics are stored as codes with values, and only a report words them."""

import json

from tests.samples import fit, two_groups


def test_a_model_stores_codes_and_its_summary_has_sentences():
    rows = two_groups([0] * 500 + [1] * 500).assign(same=1.0)
    rows.loc[:6, "t"] = None
    model = fit(rows, "x,same")
    assert json.loads(model.to_json())["diagnostics"] == [
        {
            "code": "rows_left_out",
            "values": {"rows": 7, "why": "no treatment"},
            "outcome": "corrected",
        },
        {
            "code": "feature_left_out",
            "values": {"feature": "same", "why": "constant"},
            "outcome": "noted",
        },
    ]
    assert model.summary()["notes"] == [
        "Left out 7 records with no treatment.",
        "Left out the feature 'same': it is constant.",
    ]
