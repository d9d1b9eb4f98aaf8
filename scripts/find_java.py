"""Print the home of a Java that runs Spark, installing one into this environment if need be."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

SUITABLE = (17,) if version("pyspark") < "4" else (17, 21)  # Spark 3.5's Arrow fails on 21
PREFIX = Path(sys.prefix, "java")
INSTALLED = PREFIX / "lib" / "jvm"


def suitable_home(java: Path | str | None) -> str | None:
    try:
        command = [str(java), "-XshowSettings:properties", "-version"]
        settings = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    except (OSError, subprocess.CalledProcessError):
        return None
    found = re.search(r"java\.specification\.version = (\d+)", settings)
    home = re.search(r"java\.home = (.+)", settings)
    return home[1].strip() if found and home and int(found[1]) in SUITABLE else None


async def install() -> None:
    """OpenJDK from conda-forge, through the conda ecosystem's own library. It needs no root."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "py-rattler>=0.20"]
    subprocess.run(pip, check=True, stdout=sys.stderr)
    import rattler

    machine = rattler.VirtualPackage.detect()
    packages = await rattler.solve(["conda-forge"], ["openjdk=17"], virtual_packages=machine)
    await rattler.install(packages, target_prefix=PREFIX, show_progress=False)


def main() -> int:
    homes = [str(INSTALLED), os.environ.get("JAVA_HOME")]
    candidates = [*(Path(home, "bin", "java") for home in homes if home), shutil.which("java")]
    home = next(filter(None, map(suitable_home, filter(None, candidates))), None)
    if home is None:
        print(f"Found no suitable Java. Installing OpenJDK 17 into {PREFIX}", file=sys.stderr)
        try:
            asyncio.run(install())
        except Exception as error:
            print(f"That failed: {error}", file=sys.stderr)
        home = suitable_home(INSTALLED / "bin" / "java")
    if home is None:
        print(
            "Install Java 17 yourself and run this again, for example with\n"
            "  apt-get install openjdk-17-jre-headless    (Debian, Ubuntu)\n"
            "  brew install openjdk@17                    (macOS; then set JAVA_HOME)",
            file=sys.stderr,
        )
        return 1
    print(home)
    return 0


if __name__ == "__main__":
    sys.exit(main())
