"""What the one sequence must keep apart for its origins and outputs."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import hor_spark
from tests.clickstream import logs
from tests.samples import mixed_table

COLUMNS = ["--treatment", "t", "--outcome", "y", "--features"]
NIGHTLY = Path(__file__).parents[1] / "formats/1/nightly/manifest.json"
WITHOUT_SPARK = "import sys; sys.modules['py4j'] = None; from hor_spark.cli import main; main()"


@pytest.fixture
def table(tmp_path):
    mixed_table(0).to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def test_a_small_file_is_fitted_and_published_without_pyspark(table, tmp_path):
    command = ["fit", table, *COLUMNS, "whole", "--min-rows", "5", "--output", tmp_path / "out"]
    subprocess.run([sys.executable, "-c", WITHOUT_SPARK, *command], check=True, capture_output=True)
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert "pyspark" not in manifest["versions"]
    assert list(manifest)[-4:] == ["versions", "input", "inputs", "gates"]
    assert manifest["gates"] == {"min_rows": {"limit": 5, "seen": manifest["rows"]}}


def test_a_failed_fit_of_a_table_creates_no_output(cli, table, tmp_path):
    assert cli("fit", table, *COLUMNS, "absent", "--output", tmp_path / "out")[0] == 2
    assert not (tmp_path / "out").exists()


def test_a_nights_manifest_has_the_stored_keys_in_their_order(spark, tmp_path):
    conf = logs.MAPPING | {"fit": {"max_depth": 0, "engine": "local", "score_model": "tree"}}
    source = logs.write_week(tmp_path / "logs")
    hor_spark.run(conf, spark, source=source, output=tmp_path / "out", date=logs.DATES[2])
    new, old = (json.loads(file.read_text()) for file in (tmp_path / "out/manifest.json", NIGHTLY))
    assert list(new) == list(old)
    for key in ("audit", "inputs", "work"):
        assert [name for name in new[key] if name in old[key]] == list(old[key])


def test_the_package_still_offers_its_two_functions():
    from hor_spark.pipeline import run, sessionize

    assert (run, sessionize) == (hor_spark.run, hor_spark.sessionize)
