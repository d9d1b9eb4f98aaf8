import json
from pathlib import Path

import pytest

from hor_spark.model.funnel import Funnel
from hor_spark.model.records import as_plain, from_plain

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("file", sorted(FORMATS.rglob("_audit.json")), ids=lambda p: p.parent.name)
def test_a_stored_funnel_comes_back_key_for_key(file):
    stored = json.loads(file.read_text())
    funnel = from_plain(Funnel, stored)
    assert funnel.views.rows_in == stored["views"]["in"]
    assert as_plain(funnel) == stored


def test_changing_the_plain_form_leaves_the_record_alone():
    stored = json.loads((FORMATS / "1/visits/_audit.json").read_text())
    funnel = from_plain(Funnel, stored)
    as_plain(funnel)["views"]["removed"].clear()
    assert funnel.views.removed["no_user"] == 345
