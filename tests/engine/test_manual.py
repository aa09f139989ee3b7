"""The manual's commands mean the same in a POSIX shell, in cmd.exe and in PowerShell."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# The contributors' page is no part of it: their tools need bash.
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Outside double quotes, some shell treats any other character specially. Inside, these expand.
PORTABLE = re.compile(r"""([\w./:=+-]|"[^"$`\\!]*"| )+""")


def commands(page):
    blocks = re.findall(r"^ *```.*?\n(.*?)^ *```", page.read_text(encoding="utf-8"), re.M | re.S)
    lines = (line.strip() for block in blocks for line in block.splitlines())
    return [line for line in lines if re.match(r"(labnet|python3?|py|pip|mpremote) [^=]", line)]


def is_portable(line):
    return bool(PORTABLE.fullmatch(line)) and line.count("%") < 2 and "  " not in line


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_every_command_is_portable(page):
    found = commands(page)
    assert [line for line in found if not is_portable(line)] == []
    assert found or page.name != "tutorial.md"
