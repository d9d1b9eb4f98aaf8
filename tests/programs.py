"""Programs that some tests need. Without one they are skipped, except in CI, where they fail."""

import os
import shutil
from pathlib import Path

import pytest

CONDA = Path(__file__).parent.parent / ".venv" / "programs"  # where `.ci/run` puts conda-forge's


def find(*names):
    debian = map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
    path = os.pathsep.join([os.environ["PATH"], *debian, str(CONDA / "bin")])
    if found := next(filter(None, (shutil.which(name, path=path) for name in names)), None):
        return Path(found)
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")
