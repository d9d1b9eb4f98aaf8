import json

import pytest

from hor_spark import InputError, RobustHORTree, load
from tests.samples import MIXED, fit, hidden_log, mixed_table


def test_a_saved_model_is_the_same_model(tmp_path):
    frame, log = mixed_table(0, arms=3), hidden_log(0)
    for model, data in ((fit(frame, MIXED), frame), (fit(log, "a,b", RobustHORTree), log)):
        model.save(tmp_path / "model")
        loaded = load(tmp_path / "model")
        assert (loaded.summary(), loaded.to_sql()) == (model.summary(), model.to_sql())
        assert loaded.transform(data).equals(model.transform(data))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model: model.update(format_version=99), "Upgrade"),
        (lambda model: model.pop("format_version"), "not a hor-spark model"),
        (lambda model: model["nodes"][0].pop("rows"), "nodes.0.rows"),
        (lambda model: model["nodes"][0].update(children=[0, 1]), "do not form a tree"),
        (lambda model: model["features"].clear(), "do not form a tree"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage, message):
    model = json.loads(fit(mixed_table(0), MIXED).to_json())
    damage(model)
    (tmp_path / "model.json").write_text(json.dumps(model))
    with pytest.raises(InputError, match=message):
        load(tmp_path)
