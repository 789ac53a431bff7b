"""Runs the commands of the tutorial and of the recipes."""

import re
import runpy
import shlex
import shutil
import sys

import pandas as pd
import pytest

from tests.support import ROOT
from torchbandit.study import Study


@pytest.fixture
def follow(user, monkeypatch, capsys):
    def run_script(words):
        monkeypatch.setattr(sys, "argv", words)
        runpy.run_path(words[0], run_name="__main__")
        return capsys.readouterr().out

    def follow(page, *files):
        for name in files:
            shutil.copy(ROOT / "docs" / name, ".")
        blocks = re.findall(r"```console\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.MULTILINE):
            program, *words = shlex.split(command)
            out = user.run(*words) if program == "torchbandit" else run_script(words)
            # As the pages say, figures depend on the planner's choices, and so does the number of candidates.
            shown = re.escape(shown.splitlines()[0] if words[0] == "status" else shown)
            assert re.match(re.sub(r"(?<=trials\\ of\\ )\d+", r"\\d+", shown), out)

    return follow


def test_the_tutorial_leads_to_the_best_recipe(user, follow):
    follow("tutorial.md", "bread/recipes.csv", "bread/bake.py")
    recipes = pd.read_csv("recipes.csv", index_col="recipe")
    assert user.run("status", "bread.study").count("Best so far: R032") == 1
    assert runpy.run_path("bake.py")["true_heights"](recipes).idxmax() == "R032"


def test_the_recipes_lead_to_the_right_answers(follow):
    follow(
        "recipes.md",
        *(f"recipes/{name}" for name in ("factors.csv", "variants.csv", "gels.csv", "pretend.py")),
    )
    truth = runpy.run_path("pretend.py")

    def candidates(study):
        study._facts().candidates.frame().to_csv("candidates.csv", index=False)
        return pd.read_csv("candidates.csv", dtype={"id": str}).set_index("id")

    screen, gel = Study("screen.study"), Study("gel.study")
    yields = truth["yields"](candidates(screen))
    assert yields[screen.status().ranking["id"][:5]].mean() > yields.nlargest(5).mean() - 1.5
    assert Study("ab.study").status().best == "shorter"
    assert truth["viscosities"](candidates(gel))[gel.status().best] == pytest.approx(50, abs=1)
