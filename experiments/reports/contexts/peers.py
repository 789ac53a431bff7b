"""Peers on tables. Each maps contexts `[n, d]`, labels `[n]`, K and a seed to its mistakes."""

import runpy
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from torchbandit.models.neural.networks import seeded

Peer = Callable[[np.ndarray, np.ndarray, int, int], int]
_ALPHA = 0.25


def standardised(contexts: np.ndarray) -> np.ndarray:
    varying = contexts[:, contexts.std(0) > 0]
    return (varying - varying.mean(0)) / varying.std(0)


def linucb(contexts: np.ndarray, labels: np.ndarray, num_arms: int, _: int = 0) -> int:
    """The textbook's, with a ridge of 1 and an intercept for each class, by rank-one updates."""
    contexts = np.column_stack([contexts, np.ones(len(contexts))])
    inverses = np.tile(np.eye(contexts.shape[1]), (num_arms, 1, 1))
    sums, mistakes = np.zeros((num_arms, contexts.shape[1])), 0
    for context, label in zip(contexts, labels, strict=True):
        solved = inverses @ context
        variances = solved @ context
        arm = ((solved * sums).sum(1) + _ALPHA * np.sqrt(variances)).argmax()
        inverses[arm] -= np.outer(solved[arm], solved[arm] / (1 + variances[arm]))
        sums[arm] += context * (arm == label)
        mistakes += int(arm != label)
    return mistakes


def vowpal_wabbit(contexts: np.ndarray, labels: np.ndarray, num_arms: int, seed: int) -> int:
    """SquareCB with its defaults, and a weight for each feature and arm. A mistake costs 1."""
    from vowpalwabbit import Workspace

    learner, random = Workspace("--cb_explore_adf --squarecb -q sa --quiet"), np.random.default_rng(seed)
    features, mistakes = " ".join(f"{place}:%.6g" for place in range(contexts.shape[1])), 0
    for context, label in zip(contexts.tolist(), labels.tolist(), strict=True):
        lines = [f"shared |s {features % tuple(context)}", *(f"|a arm{arm}" for arm in range(num_arms))]
        chances = np.array(learner.predict(lines))
        arm = int(random.choice(num_arms, p=chances / chances.sum()))
        lines[arm + 1] = f"0:{int(arm != label)}:{chances[arm]} {lines[arm + 1]}"
        learner.learn(lines)
        mistakes += arm != label
    learner.finish()
    return mistakes


def from_file(path: Path) -> Peer:
    """The file's `mistakes(contexts, labels, num_arms)`, which gets tensors and a seeded global generator."""
    path.stat()
    if not callable(mistakes := runpy.run_path(str(path)).get("mistakes")):
        raise ValueError(f"{path} must define mistakes(contexts, labels, num_arms)")

    def peer(contexts: np.ndarray, labels: np.ndarray, num_arms: int, seed: int) -> int:
        with seeded(seed, torch.device("cpu")):
            return int(mistakes(torch.from_numpy(contexts).float(), torch.from_numpy(labels), num_arms))

    return peer
