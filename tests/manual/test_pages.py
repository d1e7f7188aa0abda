"""The manual's code and commands run, its links lead somewhere, and it names every key of the files."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tvsim.methods import METHODS
from tvsim.problems.model_file import ModelTable
from tvsim.problems.regularizers import KINDS
from tvsim.problems.symbolic.parser import FUNCTIONS
from tvsim.studies import schema

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EVERYDAY = "README", "tutorial", "models", "constraints", "data", "architecture"
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in EVERYDAY else pytest.mark.exhaustive)
        for page in PAGES
        if BLOCK.search(text(page))
    ],
)
def test_code_and_commands_run(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "manual"}
    for language, code in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "toml":  # its first line is a comment with its name
            (tmp_path / code.splitlines()[0].removeprefix("# ")).write_text(code)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                done = command(*arguments)
                assert (program, done.returncode) == ("tvsim", 0), done.stderr
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


TABLES = schema.ScenarioTable, schema.DataTable, schema.Regime, *METHODS.values()
NAMES = {
    "models": [*ModelTable.model_fields, *KINDS, *FUNCTIONS],
    "scenarios": {*METHODS, *(key for table in TABLES for key in table.model_fields)} - {"reader"},
}


@pytest.mark.parametrize("page", NAMES)
def test_every_key_is_named(page):
    mentioned = re.findall(r"`\[*(\w+)", text(ROOT / "docs" / f"{page}.md"))
    assert set(NAMES[page]) <= set(mentioned)
