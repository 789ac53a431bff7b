"""Fit networks to a log. A plain loop: a step takes less time than Lightning would add to it."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim.adamw import adamw

from torchbandit._random import derive_seed
from torchbandit.contextual.inputs import Rows
from torchbandit.contextual.models.base import (
    Parts,
    base_logit,
    evenly,
    fit_scaling,
    scaled,
    typical_lead,
    unit_rewards,
)
from torchbandit.contextual.models.logistic import Fit, fit_logistic, logits
from torchbandit.contextual.models.networks import Team, build_members, frozen, played_logits
from torchbandit.models.neural.networks import Network, seeded

# `steps` is for this many rows, and grows as their root up to a limit.
_STEPS_ROWS, _MOST_ROWS = 40, 16_000
# The rows of a step, for all members together, and the least for each.
_STEP_ROWS, _LEAST_MINIBATCH = 128, 64
# Weight decay takes this share off the weights in a step, where rewards are clear and where they are noisy.
# They count as such where the best arm leads by this many standard deviations of a reward.
_CLEAR_DECAY, _NOISY_DECAY, _CLEAR_LEAD, _NOISY_LEAD = 0.0007, 0.007, 0.7, 0.3
# With fewer rows than about this, they count as clear.
_SHORT_LOG = 400
_MOST_DECAY_IN_A_FIT = 10.0
# Targets move this far to the mean reward, so that no arm is ruled out for good.
_SMOOTHING = 0.06
# How far clear evidence for one arm counts against the others; 1 would be a softmax.
_RIVALRY = 0.5
# Each member of an ensemble leaves out one row in this many, and no row is left out twice.
FOLDS = 16


@dataclass(frozen=True)
class Trained:
    """Frozen `networks`, the `parts` that `predicted` needs, and what they were fitted to.

    `inputs` `[n, dim]` are scaled by `parts`, `heads` are `[n]`, and `rewards` `[n]` are in [0, 1].
    `linear` is a regression on the same rows, `clarity` is 0 for noisy rewards and 1 for clear ones, and
    `loss` is that of the last minibatch.
    """

    networks: nn.ModuleList
    parts: Parts
    linear: Fit
    inputs: Tensor
    heads: Tensor
    rewards: Tensor
    num_heads: int
    clarity: float
    loss: float


def train(
    rows: Rows,
    num_arms: int,
    *,
    network: Network | None,
    members: int,
    steps: int,
    learning_rate: float,
    seed: int,
    earlier: tuple[nn.ModuleList, int] | None,
) -> Trained:
    """Fit fresh networks; or go on from `earlier` ones, which saw that many of the rows, in fewer steps."""
    count, device, num_heads = len(rows), rows.inputs.device, 1 if rows.per_arm else num_arms
    rewards, parts = unit_rewards(rows.rewards), fit_scaling(rows.inputs)
    # A log's mean is that of well-chosen arms. An arm untried in a context should not be assumed as good.
    parts["base"] = base_logit(rewards).clamp_max(0)
    inputs, seed = scaled(rows.inputs, parts), derive_seed(seed, "fit", count)
    full = total = math.ceil(steps * math.sqrt(min(count, _MOST_ROWS) / _STEPS_ROWS))
    linear = fit_logistic(inputs, rows.heads, rewards, num_heads)
    clarity = _clarity(linear, inputs, rewards)
    decay = _NOISY_DECAY + clarity * (_CLEAR_DECAY - _NOISY_DECAY)
    decay = min(decay, _MOST_DECAY_IN_A_FIT / full) / (learning_rate / 2)
    rivalry = _RIVALRY * clarity * (num_heads > 1)
    parts["rivalry"] = rewards.new_tensor(rivalry)
    if earlier is None:
        networks = build_members(network, members, inputs.shape[1], num_heads, seed=seed, device=device)
    else:
        networks, total = deepcopy(earlier[0]), math.ceil(2 * full * (1 - earlier[1] / count))
        learning_rate /= 4
    team, heads = Team(networks), rows.heads
    # Rare rewards are drawn more often and weigh less, which leaves the loss as it is and calms its gradient.
    surprise = (rewards - rewards.mean()).abs()
    rates = surprise / surprise.mean() + 0.5
    x, weights = inputs.float(), (rates.mean() / rates).float()
    y, base = rewards.lerp(rewards.mean(), _SMOOTHING).float(), parts["base"].float()
    with seeded(seed, device), torch.enable_grad():
        descend = _adamw(team.weights, decay)
        ladders = _ladders(rates, members)
        size = (members, max(_LEAST_MINIBATCH, _STEP_ROWS // members))
        for step in range(total):
            progress = (step + 0.5) / total
            share = min(10 * progress, math.cos(math.pi / 2 * progress) ** 2)
            drawn = torch.searchsorted(ladders, torch.rand(size, dtype=ladders.dtype, device=device))
            found = base + played_logits(team.forward(x[drawn]), heads[drawn, None], rivalry)[..., 0]
            loss = binary_cross_entropy_with_logits(found, y[drawn], weights[drawn])
            descend(loss, learning_rate * share)
    team.finish()
    if not all(one.isfinite().all() for one in team.weights):
        raise ValueError("the network's fit diverged; check its outputs, or lower learning_rate")
    return Trained(
        frozen(networks), parts, linear, inputs, heads, rewards, num_heads, clarity, float(loss.detach())
    )


def _adamw(weights: list[Tensor], decay: float) -> Callable[[Tensor, float], None]:
    """A step down a loss, at a rate. `torch.optim.AdamW` would first spend seconds loading the compiler."""
    means, squares = ([torch.zeros_like(one) for one in weights] for _ in range(2))
    counts = [one.new_zeros(()) for one in weights]
    fixed: dict[str, Any] = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "amsgrad": False, "maximize": False}

    def descend(loss: Tensor, rate: float) -> None:
        slopes = torch.autograd.grad(loss, weights, materialize_grads=True)
        dense = [slope.contiguous() for slope in slopes]  # The fused step ignores strides.
        with torch.no_grad():
            adamw(
                weights, dense, means, squares, [], counts, fused=True, lr=rate, weight_decay=decay, **fixed
            )

    return descend


def _clarity(linear: Fit, inputs: Tensor, rewards: Tensor) -> float:
    """From 0, where noise hides which arm is best, to 1."""
    if ((rewards > 0) & (rewards < 1)).any():
        return 0.0  # A network memorises the noise of graded rewards, however far the best arm leads.
    lead = typical_lead(logits(evenly(inputs, 1024), linear.parts).sigmoid())
    noise = (rewards - linear.left_out.sigmoid()).square().mean().sqrt()
    found = float(((lead / noise - _NOISY_LEAD) / (_CLEAR_LEAD - _NOISY_LEAD)).clamp(0, 1))
    # A short log looks noisy to a regression whatever its rewards are.
    return found + (1 - found) / (1 + (len(rewards) / _SHORT_LOG) ** 2)


def _ladders(rates: Tensor, members: int) -> Tensor:
    """Each member's distribution function over the rows, `[M, n]`."""
    ladders = rates.repeat(members, 1)
    for member in range(min(members, FOLDS) if members > 1 else 0):
        ladders[member, member::FOLDS] = 0
    ladders.cumsum_(-1)
    return ladders / ladders[:, -1:]
