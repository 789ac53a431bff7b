"""Trained planners beside Lookahead, Soft BLAE and LinTS."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import torchbandit as tb
from experiments.build import build_env, build_policy
from experiments.reports.learned.families import FAMILIES
from experiments.reports.learned.trainings import Trainings, seconds_of
from experiments.reports.markdown import geometric_mean, mean_and_error, ratio, table
from experiments.reports.methods import INFORMED_LINTS, named
from experiments.runner.grid import Choice, Grid, Overrides, configuration, fill
from experiments.runner.settings import METHODS, PAPER_SETTINGS, random_arms

BATCHES = (3, 5, 8, 12)
# One planner for each kind of arms. 400 arms are left out, to show a size that it has not met.
VARIED = {"+vary.batches": [*BATCHES], "+vary.env.dim": [5, 10], "+vary.env.num_arms": [50, 100, 200]}
# A single setting gets this many times the runs, since its mean is not averaged with others.
MORE_RUNS = 5
PLANNERS: dict[str, tuple[str, Overrides]] = {
    "network_untrained": ("`arm_network`, untrained", {"steps": 0}),
    "network": ("`arm_network`", {"steps": 2000}),
    "network_means": ("`arm_network`, `rehearse=false`", {"steps": 2000, "rehearse": False}),
    "soft_untrained": ("`soft_blae`, untrained", {"planner": "soft_blae", "steps": 0}),
    "soft": ("`soft_blae`", {"planner": "soft_blae", "steps": 300}),
    "features_untrained": ("`soft_blae_features`, untrained", {"planner": "soft_blae_features", "steps": 0}),
    "features": ("`soft_blae_features`", {"planner": "soft_blae_features", "steps": 1500}),
}
ON_ENV = {
    "uniform": ("network_untrained", "network", "soft_untrained", "soft"),
    "quadratic": ("soft", "features_untrained", "features"),
}


def report(folder: Path, runs: int, seed: int) -> str:
    """The report as Markdown. Trains and simulates what `folder` lacks."""
    trainings, many = Trainings(folder / "trained", seed), MORE_RUNS * runs
    curve = _curve(trainings, runs)
    families = [
        _single(trainings, name, one, ("network_untrained", "network"), many)
        for name, one in FAMILIES.items()
    ]
    choices = compared_planners(trainings, many)
    fill([curve, *families, *choices], folder)
    blocks = [
        "# Trained planners",
        f"torchbandit {tb.__version__}, seed {seed}. Regret as mean ± standard error, over {runs} runs for "
        f"each of the paper's settings and {many} for the others.",
        f"## The paper's settings\n\n{_curve_table(curve)}",
        *(f"## {grid.settings[0].label}\n\n{_single_table(grid)}" for grid in (*families, *choices)),
    ]
    return "\n\n".join(blocks) + "\n"


def compared_planners(trainings: Trainings, runs: int) -> list[Grid]:
    grids = [_single(trainings, env, random_arms(env, 50, 5), names, runs) for env, names in ON_ENV.items()]
    gaussian = random_arms("gaussian", 50, 5)
    setting = Choice(f"{gaussian.label}, {BATCHES[-1]} batches", gaussian.overrides)
    return [*grids, _single(trainings, "many", setting, ("network", "network_means"), runs, BATCHES[-1])]


def _curve(trainings: Trainings, runs: int) -> Grid:
    envs = dict.fromkeys(setting.overrides["env"] for setting in PAPER_SETTINGS)
    trained = {
        env: trainings.method(env, f"paper_{env}", {"env": env, **VARIED, "steps": 3000}) for env in envs
    }
    learned = Choice("Learned", {"policy": "learned"}, {env: one.overrides for env, one in trained.items()})
    methods = {"lints": INFORMED_LINTS}
    for batches in BATCHES:
        for name, method in (("learned", learned), ("lookahead", METHODS["lookahead"])):
            methods[f"{name}_{batches}"] = replace(
                method, overrides=method.overrides | {"policy.batches": batches}
            )
    return Grid(PAPER_SETTINGS, methods, runs, trainings.seed)


def _single(
    trainings: Trainings, name: str, setting: Choice, planners: Sequence[str], runs: int, batches: int = 5
) -> Grid:
    methods = named("lookahead", "soft_blae")
    methods["lookahead"] = Choice("Lookahead", METHODS["lookahead"].overrides | {"policy.batches": batches})
    game = setting.overrides | {"batches": batches}
    for planner in planners:
        label, overrides = PLANNERS[planner]
        methods[planner] = trainings.method(label, f"{name}_{planner}", game | overrides)
    return Grid([setting], methods, runs, trainings.seed)


def _curve_table(grid: Grid) -> str:
    regret, rows = grid.figures("regret"), []
    for batches in BATCHES:
        ours, theirs = regret[name := f"learned_{batches}"], regret[f"lookahead_{batches}"]
        pairs = [
            (ours, theirs),
            (ours, regret["lints"]),
            (theirs, regret["lints"]),
            (ours, _relaxed(grid, name)),
        ]
        means = (f"{geometric_mean(one.mean(-1)):,.0f}" for one in (ours, theirs))
        rows.append([str(batches), *means, *(_ratio(*pair) for pair in pairs)])
    header = [
        "batches",
        "Learned",
        "Lookahead",
        "Learned / Lookahead",
        "Learned / LinTS",
        "Lookahead / LinTS",
    ]
    times = (f"{env}: {seconds_of(Choice(env, one)):.0f} s" for env, one in grid.methods[name].on_env.items())
    lints = geometric_mean(regret["lints"].mean(-1))
    shown = table([*header, "played / relaxed"], rows)
    return f"{shown}\n\nLinTS has {lints:,.0f}. Training took {', '.join(times)}."


def _single_table(grid: Grid) -> str:
    regret, rows = grid.figures("regret"), []
    for name, method in grid.methods.items():
        rows.append(
            [
                method.label,
                mean_and_error(regret[name][0], 0 if regret[name].mean() > 10 else 1),
                _ratio(regret[name], regret["lookahead"]),
            ]
        )
        is_trained = name in PLANNERS
        rows[-1] += (
            [_ratio(regret[name], _relaxed(grid, name)), f"{seconds_of(method):.0f}"]
            if is_trained
            else ["", ""]
        )
    return table(["method", "regret", "over Lookahead's", "played / relaxed", "seconds of training"], rows)


@torch.no_grad()
def _relaxed(grid: Grid, name: str) -> np.ndarray:
    """The relaxed regret `[settings, runs]`, on the instances that were played."""
    found = []
    for setting in grid.settings:
        env = build_env(cfg := configuration(grid.overrides(setting, name)))
        policy = build_policy(cfg, env)
        found.append(tb.relaxed_regret(policy.planner, env, policy.horizon, policy.batches, cfg.seed))  # type: ignore[arg-type]
    return torch.stack(found).numpy()


def _ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    return "{:.2f} ± {:.2f}".format(*ratio(ours, theirs)) if ours.any() and theirs.any() else ""
