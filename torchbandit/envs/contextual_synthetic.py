"""Generated problems with standard normal contexts. The instance of run i depends on the seed and i.

In each, an arm's mean is a function of a score x . theta, for a direction theta on the unit sphere.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbandit._memory import require_memory
from torchbandit._options import number, positive, whole
from torchbandit._random import make_generator
from torchbandit.envs.contextual import ContextualEnvironment, Draw
from torchbandit.envs.synthetic import MOST_RUNS, ON_CPU

# From the arms' scores `[n, K]` and a standard normal offset of each arm `[K]`, to means.
Link = Callable[[Tensor, Tensor], Tensor]


def contextual_linear(num_arms: int = 10, dim: int = 10, **common: Any) -> ContextualEnvironment:
    """Rewards x . theta, with a fresh context x in each round.

    Besides `runs`, `seed`, `device`, `noise` and `noise_scale`, every generator of contexts takes:

    Args:
        per_arm: each arm gets its own x, and they share theta. Otherwise they share x, and each has a theta.
        availability: the chance that an arm can be played in a round. One always can.
    """
    return _from_link(lambda scores, _: scores, num_arms, dim, **common)


def contextual_cosine(num_arms: int = 10, dim: int = 10, **common: Any) -> ContextualEnvironment:
    """Rewards cos(2 x . theta), of which a linear model can learn nothing."""
    return _from_link(lambda scores, _: (2 * scores).cos(), num_arms, dim, **common)


def clicks(
    num_arms: int = 10, dim: int = 10, *, rate: float = 0.02, effect: float = 0.5, **common: Any
) -> ContextualEnvironment:
    """Rare rewards of 1, whose log odds are linear in the context.

    Args:
        rate: about the share of uniformly random rounds with a click.
        effect: the standard deviation that the context gives the log odds. Arms add one of 0.2.
    """
    rate, effect = positive("rate", rate, 0.5), number("effect", effect, 0, 3)
    # Less the lift that a spread of log odds gives the mean.
    base = math.log(rate / (1 - rate)) - (1 - 2 * rate) * (effect**2 + 0.2**2) / 2

    def link(scores: Tensor, offsets: Tensor) -> Tensor:
        return (base + effect * scores + 0.2 * offsets).sigmoid()

    return _from_link(link, num_arms, dim, True, noise="bernoulli", **common)


def _from_link(
    link: Link,
    num_arms: int,
    dim: int,
    gives_chances: bool = False,
    /,
    *,
    per_arm: bool = False,
    availability: float = 1.0,
    runs: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    noise: str = "gaussian",
    noise_scale: float = 1.0,
) -> ContextualEnvironment:
    num_arms, dim = whole("num_arms", num_arms), whole("dim", dim)
    count = 1 if runs is None else whole("runs", runs, 1, MOST_RUNS)
    availability = positive("availability", availability, 1)
    if not isinstance(per_arm, bool):
        raise ValueError(f"per_arm must be true or false, not {per_arm!r}")
    what = f"{count:,} x {num_arms:,} arms with {dim:,} features"
    require_memory(8 * (count + 8) * num_arms * dim, what, "lower runs, num_arms or dim")

    def instance(generator: torch.Generator) -> Draw:
        theta = normalize(torch.randn(1 if per_arm else num_arms, dim, generator=generator, **ON_CPU), dim=-1)
        offsets = torch.randn(num_arms, generator=generator, **ON_CPU) * (not per_arm)

        def draw(rounds: int, generator: torch.Generator) -> tuple[Tensor, ...]:
            contexts = torch.randn(rounds, *[num_arms] * per_arm, dim, generator=generator, **ON_CPU)
            means = link((contexts @ theta.mT).flatten(1), offsets)
            if noise == "bernoulli" and not gives_chances:
                means = means.sigmoid()
            lots = torch.rand(rounds, num_arms, generator=generator, **ON_CPU)
            return contexts, means, (lots < availability) | (lots == lots.amin(-1, keepdim=True))

        return draw

    draws = [instance(make_generator(seed, "instance", run, device="cpu")) for run in range(count)]
    return ContextualEnvironment(draws[0] if runs is None else draws, noise_scale, noise=noise, device=device)
