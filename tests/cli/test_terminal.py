"""What a user sees in a terminal: help by topic, and progress that keeps out of the way."""

import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from hor_spark.cli.commands import commands
from hor_spark.options import FitOptions
from hor_spark.options.topics import FIT_TOPICS
from tests.samples import JARGON, two_groups


@pytest.fixture
def fitting(tmp_path):
    two_groups(np.repeat([0, 1], 500)).to_csv(tmp_path / "test.csv", index=False)
    return ["fit", str(tmp_path / "test.csv"), "--treatment=t", "--outcome=y", "--features=x"]


@pytest.mark.parametrize("name", commands.commands)
def test_each_commands_help_has_an_example_that_parses(cli, name):
    command, text = commands.commands[name], cli(name, "--help")[1]
    examples = re.findall(rf"^  hor-spark {name}(.*?)(?: >.*)?$", text, re.MULTILINE)
    assert examples
    for example in examples:
        command.make_context(name, shlex.split(example))
    for option in command.params:
        assert option.param_type_name == "argument" or text.count(f"\n  {option.opts[0]}") >= 1


def test_the_few_options_that_matter_come_first(cli):
    first = cli("fit", "--help")[1].partition("Main options:")[2].partition("\n\n")[0]
    listed = re.findall(r"^  --(\S+)", first, re.MULTILINE)
    assert listed[:3] == ["treatment", "outcome", "features"] and len(listed) < 10


def test_every_option_of_a_fit_has_one_topic():
    assert sorted(name for names in FIT_TOPICS.values() for name in names) == sorted(
        FitOptions.names()
    )


def test_details_add_to_the_first_screen(cli, fitting):
    (_, short, progress), (_, long, _) = cli(*fitting), cli(*fitting, "--details")
    assert long.startswith(short.partition("This is model")[0]) and "odds ratio" in long
    assert not re.findall(JARGON, short + progress)
    assert "Reading the data ...\n" in progress and "\x1b" not in progress


@pytest.mark.slow
def test_progress_on_a_terminal_leaves_no_lines_behind(fitting):
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "TTY_INTERACTIVE": "1"}
    command = [sys.executable, "-m", "hor_spark", *fitting]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment):
        os.close(terminal)
        written = b""
        with suppress(OSError):  # Linux raises it once the command has ended
            while chunk := os.read(screen, 65_536):
                written += chunk
    os.close(screen)
    assert b"Growing level 1" in written and "━".encode() in written
    assert written.count(b"\n") == written.count(b"\x1b[1A")  # each new line is taken back
