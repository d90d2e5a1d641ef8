"""Run the code blocks of the README and the manual, and the Python examples."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ncmodel as nc
from ncmodel.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# The twins of model files are run beside those.
SCRIPTS = [path for path in sorted((ROOT / "examples").glob("*.py")) if not path.with_suffix(".ncm").exists()]


def run_python(arguments, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "NcmodelWarning" not in done.stderr
    return done.stdout


def is_runnable(code):
    needs = re.match(r"# needs: (\w+)", code)
    return needs is None or importlib.util.find_spec(needs[1]) is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    blocks = FENCE.findall(page.read_text(encoding="utf-8"))
    assert {language for language, _ in blocks} <= {"python", "sh", "ncm", "text"}
    if program := "\n".join(code for language, code in blocks if language == "python" and is_runnable(code)):
        run_python(["-c", program], tmp_path)
    for language, code in blocks:
        for arguments in re.findall(r"(?:^|/)ncmodel (.*)", code, re.MULTILINE) if language == "sh" else ():
            assert main(shlex.split(arguments, comments=True)) == 0
        if language == "ncm":
            (tmp_path / "examples/block.ncm").write_text(code, encoding="utf-8")
            problem = nc.load(tmp_path / "examples/block.ncm")
            problem.solve()
            assert problem.result.converged


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([^)]*))?\)", prose_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors_of(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_examples_run_and_draw(script, tmp_path):
    draws = "--plot" in script.read_text(encoding="utf-8")
    assert run_python([str(script), *["--plot", "figure.png"] * draws], tmp_path)
    assert (tmp_path / "figure.png").exists() == draws
