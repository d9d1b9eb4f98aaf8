"""Build the wheel, the zip for --py-files, and an environment for --archives.

The environment holds the versions that are installed here, so that the driver and the executors
agree. It leaves out PySpark, which the cluster brings, and it runs on machines of this platform
that have this minor version of Python.
"""

import argparse
import shutil
import subprocess
import sys
import tarfile
import zipfile
from importlib.metadata import distributions, requires
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parent.parent
LAUNCHER = """#!/bin/sh
# Python with this archive's packages, and none of the machine's. $HOR_PYTHON names another one.
here=$(cd "$(dirname "$0")/.." && pwd)
PYTHONPATH="$here/lib${{PYTHONPATH:+:$PYTHONPATH}}" exec "${{HOR_PYTHON:-python{}.{}}}" -S "$@"
"""


def pip(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments)], check=True)


def build_wheel(output: Path, scratch: Path) -> Path:
    """From a copy, as setuptools would add what an earlier build left in the checkout."""
    source = scratch / "source"
    shutil.copytree(
        ROOT / "hor_spark", source / "hor_spark", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip("wheel", "--no-deps", "--wheel-dir", scratch, source)
    return Path(shutil.copy(next(scratch.glob("hor_spark-*.whl")), output))


def build_zip(wheel: Path, output: Path) -> Path:
    """Executors cannot import from a file whose name ends in .whl."""
    return Path(shutil.copy(wheel, output / "hor_spark.zip"))


def build_environment(wheel: Path, output: Path, scratch: Path) -> Path:
    folder, pins = scratch / "environment", scratch / "pins.txt"
    installed = {own.name: own.version for own in distributions() if own.name != "hor-spark"}
    pins.write_text("".join(f"{name}=={version}\n" for name, version in installed.items()))
    needed = [r for r in requires("hor-spark") or () if "extra ==" not in r and "pyspark" not in r]
    pip("install", "--target", folder / "lib", "--no-compile", "--constraint", pins, *needed)
    with zipfile.ZipFile(wheel) as packed:
        packed.extractall(folder / "lib")
    launcher = folder / "bin" / "python"
    launcher.parent.mkdir()
    launcher.write_text(LAUNCHER.format(*sys.version_info[:2]))
    launcher.chmod(0o755)
    with tarfile.open(output / "environment.tar.gz", "w:gz", compresslevel=1) as archive:
        for part in folder.iterdir():
            archive.add(part, part.name)
    return output / "environment.tar.gz"


def main() -> None:
    parser = argparse.ArgumentParser("scripts/package", description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "dist")
    parser.add_argument("--no-environment", action="store_true", help="only the wheel and the zip")
    arguments = parser.parse_args()
    output = arguments.output
    output.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as scratch:
        wheel = build_wheel(output, Path(scratch))
        built = [wheel, build_zip(wheel, output)]
        if not arguments.no_environment:
            built.append(build_environment(wheel, output, Path(scratch)))
    shutil.copytree(
        ROOT / "jobs", output / "jobs", ignore=shutil.ignore_patterns("__*"), dirs_exist_ok=True
    )
    for file in built:
        print(f"{file}: {file.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
