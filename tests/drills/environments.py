"""Fresh Python environments, outside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

from tests.programs import find

ROOT = Path(__file__).parents[2]
OUTSIDE = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYSPARK_PYTHON")}


def call(*command, cwd, **variables):
    done = subprocess.run(command, cwd=cwd, env=OUTSIDE | variables, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4_000:]
    return done.stdout


def environment(folder, *packages, python=None):
    """Return its folder of programs. Another version of Python comes from conda-forge."""
    if python:
        create = [find("micromamba"), "create", "-qy", "-p", folder / "venv", "-c", "conda-forge"]
        call(*create, f"python={python}", "pip", cwd=folder)
        call(
            folder / "venv" / "bin" / "pip", "uninstall", "-qy", "setuptools", cwd=folder
        )  # as venv
    else:
        call(sys.executable, "-m", "venv", folder / "venv", cwd=folder)
    call(folder / "venv" / "bin" / "pip", "install", "--no-compile", *packages, cwd=folder)
    return folder / "venv" / "bin"
