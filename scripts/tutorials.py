"""Run the tutorials' commands, and write their real output and pictures into the manual.

A block of shell commands that is followed by a block of text has that text as its output. A test
keeps the text current. It needs the package's `test` extra, Chromium, and the public data.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.studies.sheet import ROOT, public_file

DOCS = ROOT / "docs"
# Each tutorial's name, and the folder of the report that it pictures.
REPORTS = {"receipts": "out/shop", "logs": "out/logs", "experiment": "out/coffee"}
_BLOCK = re.compile(r"```sh\n(?P<commands>[^`]*)```\n(?:\n```text\n(?P<output>[^`]*)```\n)?")
_END = "--- end of block ---"


def page_of(name: str) -> Path:
    return DOCS / f"tutorial-{name}.md"


def with_real_output(name: str, folder: Path) -> str:
    """Run a tutorial's commands in the empty `folder`, and return its page with their output."""
    text = page_of(name).read_text("utf-8")
    shutil.copytree(ROOT / "conf", folder / "conf")
    for file in set(re.findall(r"coffee-\w+\.csv\.gz", text)):
        (folder / file).symlink_to(public_file(file))
    blocks = (block["commands"] for block in _BLOCK.finditer(text))
    script = "".join(f"{commands}echo '{_END}'\n" for commands in blocks)
    done = subprocess.run(
        ["bash", "-ec", re.sub(r"(?m)^pip install .*\n", "", script)],
        cwd=folder,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"A command of the {name} tutorial failed:\n{done.stderr}")
    outputs = iter(done.stdout.split(f"{_END}\n"))

    def renewed(block: re.Match[str]) -> str:
        output, commands = next(outputs), f"```sh\n{block['commands']}```\n"
        return commands if block["output"] is None else f"{commands}\n```text\n{output}```\n"

    return _BLOCK.sub(renewed, text)


def save_picture(report: Path, picture: Path) -> None:
    """Save the top of a report, down to the analyst's details."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1_000, "height": 2_000})
        page.goto(report.as_uri())
        height = page.locator("#findings").evaluate("section => section.offsetTop - 10")
        page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": 1_000, "height": height})


def main() -> None:
    for name, report in REPORTS.items():
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            page_of(name).write_text(with_real_output(name, folder), "utf-8")
            save_picture(folder / report / "report.html", DOCS / "pictures" / f"{name}.png")


if __name__ == "__main__":
    main()
