"""The package keeps its shape. The contracts in pyproject.toml check its layers."""

from pathlib import Path

import hor_spark

PACKAGE = Path(hor_spark.__file__).parent


def test_the_top_has_few_modules():
    assert len(list(PACKAGE.glob("*.py"))) <= 7


def test_each_folder_of_tests_has_its_twin():
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {folder.name for folder in PACKAGE.iterdir()} == {"drills", "seams", "studies"}
