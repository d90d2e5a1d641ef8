"""A text block of the manual that opens with `$ ncmodel ...` or `$ cat ...` is what that command prints.

`python -m tests.test_shown_output` writes today's output into the pages.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path

import pytest

from ncmodel.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```text\n\$ (.*)\n((?s:.*?))^```$", re.MULTILINE)
NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]\d+)?")
# What depends on the engine and the machine: its name and reason, counts, times, residuals and first values.
VARYING = re.compile(
    r"^(solver|stationarity|feasibility) .*\n|^  engine .*\n(   .*\n)*|on\s+the\s+\S+\s+engine"
    r"|^(Parameters|Guarantee|Words)\n(.+\n)*\n?",
    re.MULTILINE,
)


def printed(command, shown):
    """A page may stop at a line of dots, which stands for the rest from the plan's method on."""
    program, *arguments = shlex.split(command)
    if program == "cat":
        return (ROOT / arguments[0]).read_text(encoding="utf-8")
    with contextlib.chdir(ROOT), contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(arguments) == 0
    text = output.getvalue()
    return text.partition("\nMethod")[0] + "\n...\n" if shown.endswith("...\n") else text


def words_and_numbers(text):
    text = re.sub(r"-{2,}", "", VARYING.sub("", text))
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    ("command", "shown"),
    [pytest.param(*block, id=block[0]) for page in PAGES for block in BLOCK.findall(page.read_text("utf-8"))],
)
def test_the_page_shows_what_is_printed(command, shown):
    today = printed(command, shown)
    if command.startswith("cat"):
        assert shown == today
    (words, numbers), (expected_words, expected) = map(words_and_numbers, (shown, today))
    assert words == expected_words
    assert numbers == pytest.approx(expected, rel=1e-2, abs=1e-4)


if __name__ == "__main__":
    for page in PAGES:
        new = BLOCK.sub(lambda m: f"```text\n$ {m[1]}\n{printed(m[1], m[2])}```", page.read_text("utf-8"))
        page.write_text(new, encoding="utf-8")
