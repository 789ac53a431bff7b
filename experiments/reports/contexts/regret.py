"""Mistakes on tables, and regret on generated problems. Every method meets the same rounds."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

import torchbandit as tb
from experiments.reports.contexts import peers
from experiments.reports.markdown import geometric_mean, mean_and_error, ratio, table
from experiments.runner.grid import Choice, Grid, Overrides, fill
from torchbandit._random import derive_seed
from torchbandit.envs.contextual import Stream

TABLE_ROUNDS, CLICK_ROUNDS = 10_000, 10**6
_OURS, _PEER = "neural_ensemble", "--peer"
_NEURAL = (_OURS, "squarecb", "neural_ucb", "neural_ts", "neural_linear")
METHODS: dict[str, Overrides] = {
    **{name: {"policy": name, "network": "two_layers"} for name in _NEURAL},
    **{name: {"policy": name, "policy.batches": 5} for name in ("linucb", "lints")},
    **{f"{name}, often": {"policy": name} for name in ("linucb", "lints")},
}
GENERATORS: dict[str, Overrides] = {
    "linear": {"env": "contextual_linear"},
    "linear, for each arm": {"env": "contextual_linear", "env.per_arm": True},
    "cosine": {"env": "contextual_cosine", "env.num_arms": 5, "env.dim": 5, "env.noise_scale": 0.5},
}
ON_CLICKS: dict[str, Overrides] = {
    **{name: METHODS[name] for name in (_OURS, "lints")},
    # About the sizes that ours chooses.
    "lints, our sizes": {"policy": "lints", "policy.batches": [1_000, 18_000, 62_000, 209_000, 710_000]},
    "lints, often": METHODS["lints, often"],
}


def on_tables(paths: Sequence[Path], peer_file: Path | None, folder: Path, runs: int, seed: int) -> str:
    reading = {"env": "classification", "env.target": "label", "horizon": TABLE_ROUNDS}
    settings = [Choice(path.stem, reading | {"env.path": str(path)}) for path in paths]
    others: dict[str, peers.Peer] = {_PEER: peers.from_file(peer_file)} if peer_file else {}
    others["plain LinUCB"] = peers.linucb
    mistakes, batches = _played(settings, METHODS, folder, runs, seed)
    if find_spec("vowpalwabbit"):
        others["Vowpal Wabbit"] = peers.vowpal_wabbit
    else:
        print("left out Vowpal Wabbit; to add it: pip install vowpalwabbit", file=sys.stderr)
    rounds = [_labelled_rounds(path, runs, seed) for path in paths]
    for name, peer in others.items():
        mistakes[name] = np.array([[peer(*run) for run in setting] for setting in rounds], float)
        batches[name] = "" if name == _PEER else f"{TABLE_ROUNDS:,}"
    rows = (
        [
            name,
            batches[name],
            *(mean_and_error(setting, 0) for setting in found),
            f"{geometric_mean(found.mean(1).clip(1)):,.0f}",
            _ratio(mistakes[_OURS], found) if name != _OURS else "",
        ]
        for name, found in mistakes.items()
    )
    return table(
        ["policy", "batches", *(one.label for one in settings), "geometric mean", "ours over it"], rows
    )


def on_clicks(folder: Path, runs: int, seed: int) -> str:
    setting = Choice("clicks", {"env": "clicks", "horizon": CLICK_ROUNDS})
    regret, batches = _played([setting], ON_CLICKS, folder, runs, seed)
    env, single = tb.envs.clicks(runs=runs, seed=seed), []
    for run in range(runs):
        pieces = Stream(env, run, seed).take(CLICK_ROUNDS)
        gaps = torch.stack([(one.means.amax(-1, keepdim=True) - one.means).sum(0) for one in pieces])
        single.append(float(gaps.sum(0).min()))
    regret["the best single arm"], batches["the best single arm"] = np.array([single]), "1"
    rows = (
        [
            name,
            batches[name],
            mean_and_error(found[0], 0),
            mean_and_error(found[0] - regret[_OURS][0], 0) if name != _OURS else "",
        ]
        for name, found in regret.items()
    )
    return table(["policy", "batches", "regret", "more than ours"], rows)


def on_generators(folder: Path, runs: int, seed: int) -> str:
    settings = [Choice(name, words | {"horizon": TABLE_ROUNDS}) for name, words in GENERATORS.items()]
    regret, batches = _played(settings, METHODS | {"random": {"policy": "random"}}, folder, runs, seed)
    rows = (
        [name, batches[name], *(mean_and_error(one, 0) for one in found)] for name, found in regret.items()
    )
    return table(["policy", "batches", *GENERATORS], rows)


def _played(
    settings: Sequence[Choice], methods: dict[str, Overrides], folder: Path, runs: int, seed: int
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Each method's regret `[settings, runs]`, and its most batches."""
    grid = Grid(
        settings, {name: Choice(name, words) for name, words in methods.items()}, runs=runs, seed=seed
    )
    fill([grid], folder)
    return grid.figures("regret"), {name: f"{used.max():,}" for name, used in grid.figures("batches").items()}


def _labelled_rounds(path: Path, runs: int, seed: int) -> list[tuple[np.ndarray, np.ndarray, int, int]]:
    env, found = tb.envs.classification(path, "label", runs=runs), []
    for run in range(runs):
        pieces = [*Stream(env, run, seed).take(TABLE_ROUNDS)]
        contexts = torch.cat([one.contexts for one in pieces]).numpy()
        labels = torch.cat([one.means.argmax(-1) for one in pieces]).numpy()
        found.append((peers.standardised(contexts), labels, env.num_arms, derive_seed(seed, "peer", run)))
    return found


def _ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    # A run without a mistake counts as one, so that the ratio exists.
    return "{:.2f} ± {:.2f}".format(*ratio(ours.clip(1), theirs.clip(1)))
