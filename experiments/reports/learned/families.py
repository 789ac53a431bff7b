"""Families of problems with a structure that a general planner cannot know."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchbandit as tb
from experiments.runner.grid import Choice
from experiments.runner.settings import random_arms
from torchbandit.envs.synthetic import ON_CPU


def shuffled(dim: int, epsilon: float, **common: Any) -> "tb.envs.Environment":
    """End of Optimism with its arms and its features in a random order, so theta is any one of the axes."""
    plain = tb.envs.end_of_optimism(dim, epsilon=epsilon)

    def draw(generator: torch.Generator) -> tuple[Tensor, Tensor]:
        rows, columns = (torch.randperm(n, generator=generator, device="cpu") for n in plain.arms.shape)
        return plain.arms[rows][:, columns], plain.means[rows]

    return tb.envs.from_instances(draw, **common)


def sparse(num_arms: int, dim: int, **common: Any) -> "tb.envs.Environment":
    """Only the first two features matter."""
    return _gaussian_arms(num_arms, dim, lambda theta: theta * (torch.arange(dim, device="cpu") < 2), common)


def scattered(num_arms: int, dim: int, **common: Any) -> "tb.envs.Environment":
    """Only two features matter, and which two differs between instances."""
    return _gaussian_arms(
        num_arms, dim, lambda theta: theta * (theta.abs() >= theta.abs().topk(2)[0][1]) / 2, common
    )


def far(num_arms: int, dim: int, **common: Any) -> "tb.envs.Environment":
    """Each entry of theta is 2, give or take 0.5."""
    return _gaussian_arms(num_arms, dim, lambda theta: 2 + theta / 2, common)


def _gaussian_arms(
    num_arms: int, dim: int, shape: Callable[[Tensor], Tensor], common: dict[str, Any]
) -> "tb.envs.Environment":
    def draw(generator: torch.Generator) -> tuple[Tensor, Tensor]:
        points = torch.randn(num_arms + 1, dim, generator=generator, **ON_CPU)
        return points[1:], points[1:] @ shape(points[0])

    return tb.envs.from_instances(draw, **common)


_GAUSSIAN = random_arms("gaussian", 50, 10).overrides
_OPTIMISM = {"env": "end_of_optimism", "env.dim": 5, "horizon": 100_000}
FAMILIES = {
    name: Choice(label, overrides | {"env._target_": f"{__name__}.{name}"})
    for name, label, overrides in (
        ("far", "theta is 2 ± 0.5", _GAUSSIAN),
        ("sparse", "the same 2 features of 10 matter", _GAUSSIAN),
        ("scattered", "any 2 features of 10 matter", _GAUSSIAN),
        ("shuffled", "End of Optimism, arms and features shuffled", _OPTIMISM),
    )
}
