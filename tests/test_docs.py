"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest

from experiments.build import configure
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# These are walkthroughs of files and commands, which have tests of their own.
TESTED_ELSEWHERE = ("tutorial.md", "extending.md", "logs.md")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[name].read_text("utf-8"), re.DOTALL)


def pages_with(language, word=""):
    found = [name for name in PAGES if any(word in block for block in blocks(name, language))]
    return [name for name in found if name not in TESTED_ELSEWHERE]


@pytest.mark.parametrize("name", pages_with("python"))
def test_python_examples_run_in_order(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), scope)
    assert "tb" in scope


@pytest.mark.parametrize("name", pages_with("sh", "experiments.run"))
def test_commands_name_real_options(name):
    for block in blocks(name, "sh"):
        for line in re.findall(r"experiments\.run (.*)", block.replace("\\\n", " ")):
            words = [word for word in shlex.split(line, comments=True) if word != "-m"]
            first_of_sweep = [word if "[" in word else word.split(",")[0] for word in words]
            assert configure(first_of_sweep).policy._target_


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files_and_headings(name):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / file if file else PAGES[name]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]
