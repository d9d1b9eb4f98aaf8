"""The manual says what the code does."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from hor_spark.pipeline.config import read_pipeline
from scripts import reference, tutorials

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_options_page_is_current():
    assert reference.PAGE.read_text() == reference.page()


def test_the_readmes_example_finds_its_segment(capsys):
    exec("\n".join(examples(ROOT / "README.md", "python")), {})
    assert "customers whose “age” is at most 39." in capsys.readouterr().out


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
@pytest.mark.parametrize("name", tutorials.REPORTS)
def test_a_tutorial_shows_what_its_commands_print(name, tmp_path, request):
    if name == "experiment":
        request.getfixturevalue("public_data")
    printed = tutorials.with_real_output(name, tmp_path)
    stored = tutorials.page_of(name).read_text("utf-8")
    # A model's id is a digest of digits that differ between processors.
    words = (re.sub(r"\b[0-9a-f]{12}\b", "", own).split() for own in (printed, stored))
    assert next(words) == next(words)
    assert "```text\n```" not in printed
    if name == "logs":  # the README's commands start from the same demo
        lines = "".join(examples(ROOT / "README.md", "sh")).splitlines()
        commands = [line for line in lines if line.startswith("hor-spark")]
        assert len(commands) >= 4
        for command in commands:
            program = f"{Path(sys.executable).parent}/{command}"
            done = subprocess.run(program, shell=True, cwd=tmp_path, capture_output=True, text=True)
            assert done.returncode == 0, (command, done.stderr)
