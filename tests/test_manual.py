"""The manual says what the code does."""

import re
import tomllib
from pathlib import Path

import pytest

from hor_spark.config import read_pipeline
from scripts import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_options_page_is_current():
    assert reference.PAGE.read_text() == reference.page()


def test_the_readmes_example_finds_its_segment(capsys):
    exec("\n".join(examples(ROOT / "README.md", "python")), {})
    assert "age <= 39" in capsys.readouterr().out


def test_the_spark_ml_example_is_valid(spark):
    exec("\n".join(examples(ROOT / "docs" / "decisions.md", "python")), names := {})
    assert len(names["tuner"].getEstimatorParamMaps()) == 2


def test_the_example_pipeline_is_valid():
    pipeline = read_pipeline(tomllib.loads(examples(ROOT / "docs" / "data.md", "toml")[0]), {})
    assert pipeline.mapping.features() == ["region", "tenure"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
