"""Peers that update after every round. Each maps contexts `[n, d]` and labels `[n]` to its mistakes."""

import numpy as np


def standardised(contexts: np.ndarray) -> np.ndarray:
    varying = contexts[:, contexts.std(0) > 0]
    return (varying - varying.mean(0)) / varying.std(0)


def linucb(contexts: np.ndarray, labels: np.ndarray, num_arms: int, alpha: float = 0.25) -> int:
    """The textbook's, with a ridge of 1 and an intercept for each class, by rank-one updates."""
    contexts = np.column_stack([contexts, np.ones(len(contexts))])
    inverses = np.tile(np.eye(contexts.shape[1]), (num_arms, 1, 1))
    sums, mistakes = np.zeros((num_arms, contexts.shape[1])), 0
    for context, label in zip(contexts, labels, strict=True):
        solved = inverses @ context
        variances = solved @ context
        arm = ((solved * sums).sum(1) + alpha * np.sqrt(variances)).argmax()
        inverses[arm] -= np.outer(solved[arm], solved[arm] / (1 + variances[arm]))
        sums[arm] += context * (arm == label)
        mistakes += int(arm != label)
    return mistakes


def vowpal_wabbit(contexts: np.ndarray, labels: np.ndarray, num_arms: int) -> int:
    """SquareCB with its defaults. `--cbify` shows the learner only whether its own choice was right."""
    from vowpalwabbit import Workspace

    learner = Workspace(f"--cbify {num_arms} --cb_explore_adf --squarecb --quiet")
    features = " ".join(f"{place}:%.6g" for place in range(contexts.shape[1]))
    for context, label in zip(contexts.tolist(), labels.tolist(), strict=True):
        learner.learn(f"{label + 1} |x {features % tuple(context)}")
    mistakes = round(learner.get_sum_loss())
    learner.finish()
    return mistakes
