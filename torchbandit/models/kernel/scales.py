"""The model's scales: the most probable by autograd, then a sample around them.

A few results leave the scales open, and the most probable ones alone would be far too sure.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._random import make_generator, normal
from torchbandit.models.kernel.covariance import (
    NOISE,
    OWN,
    RELEVANCES,
    Inputs,
)
from torchbandit.models.kernel.evidence import Evidence
from torchbandit.models.kernel.likelihood import Likelihood

# The centre and width of each scale's logarithm, in standard units. The tails are Student's.
PRIOR = {
    "linear": (-1.2, 1.0),
    "smooth": (-0.2, 0.8),
    "own": (-1.8, 1.0),
    "noise": (-1.3, 1.0),
    "shift": (-2.8, 1.0),
    "roughness": (-0.4, 0.5),
    "floor": (0.3, 1.2),
    "ceiling": (0.7, 1.2),
}
RELEVANCE_WIDTH = 0.6
WITHOUT_FEATURES = {"own": (0.2, 1.0), "noise": (-0.2, 1.0)}
LARGEST_SHIFT = 1.0
TAILS = 6
# Scales are fitted on at most this many arms, in at most this many steps.
MOST_ARMS, STEPS = 400, 30
# Covariances computed for the sample, which bounds its time; and the fewest and most proposals.
SAMPLE_WORK, FEWEST_PROPOSALS, MOST_PROPOSALS = 2 * 10**6, 40, 1024
MOST_VARIED = 24


def prior(inputs: Inputs, evidence: Evidence, typical_count: float) -> tuple[Tensor, Tensor]:
    """The centres and widths `[H]`."""
    scales = PRIOR | ({} if inputs.columns else WITHOUT_FEATURES)
    if typical_count > 1 and evidence.degrees < len(evidence.arms):
        # Totals without a spread may well be noise alone.
        scales["noise"] = (0.0, scales["noise"][1])
    # A well of a plate has one result and a week of traffic thousands, which is how the two are told apart.
    centre, width = scales["shift"]
    scales["shift"] = (min(centre + math.log(typical_count) / 2, LARGEST_SHIFT), width)
    # Many columns would explain anything, if each were free.
    width = RELEVANCE_WIDTH * min(1.0, math.sqrt(MOST_VARIED / max(1, inputs.columns)))
    return tuple(evidence.means.new_tensor([*scales.values(), *[(0.0, width)] * inputs.columns]).unbind(-1))  # type: ignore[return-value]


def sample(likelihood: Likelihood, typical_count: float, count: int) -> Tensor:
    """At most `count` equally likely scales `[J, H]`; only the most probable, where many arms are tried."""
    inputs, evidence = likelihood.inputs, likelihood.evidence
    generator = make_generator(0, "scales", device=evidence.means.device)
    centres, widths = prior(inputs, evidence, typical_count)
    if not len(evidence.arms):
        return centres[None]
    if len(evidence.arms) > MOST_ARMS:
        order = torch.randperm(len(evidence.arms), generator=generator, device=centres.device)
        evidence = evidence.of(order[:MOST_ARMS])
        likelihood = replace(likelihood, evidence=evidence)
    start, steps = centres.clone(), widths.clone()
    if evidence.degrees > 2 and not likelihood.fixed:
        start[NOISE] = (
            math.log(max(evidence.variance - likelihood.least**2, likelihood.least**2 / evidence.degrees)) / 2
        )
        steps[NOISE] = min(1.0, 3 / math.sqrt(evidence.degrees))

    def at(places: Tensor) -> Tensor:
        return start + steps * places

    def cost(places: Tensor) -> Tensor:
        logs = at(places)
        unlikely = (TAILS + 1) / 2 * (((logs - centres) / widths).square() / TAILS).log1p().sum(-1)
        return unlikely + likelihood.surprise(_within_reach(logs))

    proposals = min(SAMPLE_WORK // len(evidence.arms) ** 2, MOST_PROPOSALS)
    with torch.inference_mode(False), torch.enable_grad():
        places = _lowest(cost, torch.zeros_like(start))
        if count > 1 and proposals >= FEWEST_PROPOSALS:
            varied = len(start) if len(start) <= MOST_VARIED else RELEVANCES
            places = _around(
                cost,
                places,
                varied,
                proposals,
                count,
                generator,
                8 * len(evidence.arms) * (len(evidence.arms) + inputs.features.shape[-1]),
            )
    return _within_reach(at(places))


def _within_reach(logs: Tensor) -> Tensor:
    """A line search can leap to scales that overflow, and only the noise has a reason to be extreme."""
    limits = torch.full_like(logs[0], 4.0)
    limits[NOISE] = 40.0
    return logs.clamp(-4 * limits, limits)


def _lowest(cost: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """`[1, H]`."""
    places = start[None].clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [places], max_iter=STEPS, tolerance_change=1e-3, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        value = cost(places).sum()
        (places.grad,) = torch.autograd.grad(value, places)
        return value.detach()

    optimizer.step(evaluate)
    return places.detach()


def _around(
    cost: Callable[[Tensor], Tensor],
    mode: Tensor,
    varied: int,
    proposals: int,
    count: int,
    generator: torch.Generator,
    size: int,
) -> Tensor:
    """Importance sampling of the first `varied` entries, from a widened Laplace approximation at `mode`."""
    axes = torch.eye(varied, mode.shape[-1], dtype=mode.dtype, device=mode.device)
    nearby = torch.cat([mode, mode + 1e-3 * axes]).requires_grad_()
    (slopes,) = torch.autograd.grad(cost(nearby).sum(), nearby)
    hessian = (slopes[1:] - slopes[0])[:, :varied] / 1e-3
    curvatures, directions = torch.linalg.eigh((hessian + hessian.mT) / 2)
    errors = normal((proposals // 2, varied), mode, generator)
    errors = torch.cat([errors, -errors])
    places = mode + (WIDEN * errors / curvatures.clamp_min(0.4).sqrt()) @ directions.mT @ axes
    with torch.no_grad():
        costs = torch.cat([cost(places[part]) for part in chunks(len(places), size, 2**20)])
    weights = (errors.square().sum(-1) / 2 - costs).softmax(0)
    # Truncated as in Ionides (2008), so that no lucky proposal takes all the weight.
    weights = weights.clamp_max(1 / math.sqrt(len(weights)))
    order = places[:, OWN].argsort()
    ladder = (torch.arange(count, device=mode.device) + 0.5) / count * weights.sum()
    return places[order[torch.searchsorted(weights[order].cumsum(0), ladder.to(weights))]]


WIDEN = 1.2
