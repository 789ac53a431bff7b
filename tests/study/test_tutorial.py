"""Runs the tutorial's own commands."""

import re
import runpy
import shlex
import shutil
import sys

import pandas as pd

from tests.support import ROOT


def run_script(words, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", words)
    runpy.run_path(words[0], run_name="__main__")
    return capsys.readouterr().out


def test_the_tutorial_leads_to_the_best_recipe(user, monkeypatch, capsys):
    for name in ("recipes.csv", "bake.py"):
        shutil.copy(ROOT / "docs" / "bread" / name, name)
    blocks = re.findall(
        r"```console\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.DOTALL
    )
    for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.MULTILINE):
        program, *words = shlex.split(command)
        out = user.run(*words) if program == "torchbandit" else run_script(words, monkeypatch, capsys)
        # As the tutorial says, figures depend on the planner's choices, and so does the number of candidates.
        shown = re.escape(shown.splitlines()[0] if words[0] == "status" else shown)
        assert re.match(re.sub(r"(?<=trials\\ of\\ )\d+", r"\\d+", shown), out)
    recipes = pd.read_csv("recipes.csv", index_col="recipe")
    assert user.run("status", "bread.study").count("Best so far: R032") == 1
    assert runpy.run_path("bake.py")["true_heights"](recipes).idxmax() == "R032"
