"""The package keeps its shape. The contracts in pyproject.toml check its layers."""

import re
from pathlib import Path

import pytest

import hor_spark
from hor_spark.options.fit import UNBOUGHT
from hor_spark.stats.effects.registry import EFFECTS

PACKAGE = Path(hor_spark.__file__).parent


def files_with(pattern):
    found = [file for file in PACKAGE.rglob("*.py") if re.search(pattern, file.read_text())]
    assert found, f"nothing matches {pattern}"
    return [str(file.relative_to(PACKAGE)) for file in found]


def test_the_top_has_few_modules():
    assert len(list(PACKAGE.glob("*.py"))) <= 7


@pytest.mark.parametrize("name", EFFECTS)
def test_few_files_name_an_effect(name):
    kind = type(EFFECTS[name]).__name__
    assert len(files_with(rf"""["']{name}["']|\b{kind}\b""")) <= 3


@pytest.mark.parametrize("name", UNBOUGHT)
def test_few_files_name_a_kind_of_knowledge(name):
    assert len(files_with(rf"""["']{name}["']""")) <= 5


def test_few_files_pass_untyped_records():
    assert len(files_with(r"dict\[str, Any\]")) <= 20


def test_each_folder_of_tests_has_its_twin():
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {folder.name for folder in PACKAGE.iterdir()} == {"drills", "seams", "studies"}
