"""The manual says what the code does."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from hor_spark.pipeline.config import read_pipeline
from scripts import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_options_page_is_current():
    assert reference.PAGE.read_text() == reference.page()


def test_the_readmes_example_finds_its_segment(capsys):
    exec("\n".join(examples(ROOT / "README.md", "python")), {})
    assert "age <= 39" in capsys.readouterr().out


def test_the_examples_for_scikit_learn_and_spark_ml_run(spark):
    exec("\n".join(examples(ROOT / "docs" / "decisions.md", "python")), names := {})
    assert len(names["tuner"].getEstimatorParamMaps()) == 2
    assert names["model"].summary()["splits"][0]["feature"] == "a"


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in examples(page, "toml")], ids=len
)
def test_the_example_pipelines_are_valid(text):
    content = tomllib.loads(text)
    pipeline = read_pipeline(content, {"date": "2026-03-01"} if "period" in content else {})
    assert pipeline.source.endswith(content["source"].lstrip("."))


@pytest.mark.slow
def test_the_readmes_commands_run(tmp_path):
    """On 30% of the clicks: with a tenth, the witnesses are too few for a policy."""
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    lines = "".join(examples(ROOT / "README.md", "sh")).replace("1000000", "300000").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("hor-spark")]
    commands = [command for command in commands if "shop.toml" not in command]
    assert len(commands) >= 5
    for program, *arguments in commands:
        command = [Path(sys.executable).with_name(program), *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, (arguments, done.stderr)
    assert (tmp_path / "out" / "demo-audit" / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
