"""The batched game with real-valued pulls, so that regret has gradients."""

import torch
from torch import Tensor, nn

from torchbandit._options import choice, whole
from torchbandit._random import make_generator, normal
from torchbandit.envs.base import Environment
from torchbandit.policies.learned.asking import OBJECTIVES, as_planner, next_batch, recommendation


def relaxed_regret(
    planner: nn.Module,
    env: Environment,
    horizon: int,
    batches: int = 5,
    seed: int = 0,
    *,
    objective: str = "regret",
) -> Tensor:
    """The regret of `planner` in each run, with gradients to its parameters, the arms, means and noise.

    The sum of n rewards is n * mean + sqrt(n) * noise, for any real n, with Gaussian noise of the
    environment's variance. `seed` fixes that noise. The result is `[runs]`, or `[]` without runs.

    Args:
        planner: its `forward(arms, counts, sums, remaining, batches_left)` returns the next batch's pulls
            `[runs, K]`, at least 0. It gets arms `[runs, K, d]`, all earlier pulls and rewards `[runs, K]`
            and the pulls left `[runs]`, in float64, and an int that counts this batch. Pulls beyond
            `remaining` are scaled down, and the last batch is scaled to spend what remains.
        objective: "best" gives the shortfall of the final recommendation instead. That is the planner's
            answer for one further batch, which `batches_left` counts.
    """
    if not isinstance(env, Environment):
        raise ValueError(f"env must have fixed arms, as tb.envs.uniform() has, but is a {type(env).__name__}")
    planner, horizon = as_planner(planner), whole("horizon", horizon)
    batches, objective = min(whole("batches", batches), horizon), choice("objective", objective, OBJECTIVES)
    arms, means = env._with_gradients()
    arms, means = (arms, means) if arms.ndim == 3 else (arms[None], means[None])
    deviations = _root(means * (1 - means), 1e-12) if env.noise == "bernoulli" else env.noise_scale
    generator = make_generator(seed, "noise", device=means.device)

    counts, sums = torch.zeros_like(means), torch.zeros_like(means)
    remaining = torch.full_like(means[:, 0], horizon)
    for left in range(batches, 0, -1):
        pulls = next_batch(planner, arms, counts, sums, remaining, left, objective)
        sums = sums + pulls * means + _root(pulls, 1e-4) * deviations * normal(means.shape, means, generator)
        counts, remaining = counts + pulls, (remaining - pulls.sum(-1)).clamp_min(0)
    played = counts if objective == "regret" else recommendation(planner, arms, counts, sums)
    return (played * (means.amax(-1, keepdim=True) - means)).sum(-1).reshape(env.means.shape[:-1])


def _root(values: Tensor, least: float) -> Tensor:
    """The square root, which turns into a line through 0 below `least`, so that its slope stays finite."""
    return values / (values.square() + least**2) ** 0.25
