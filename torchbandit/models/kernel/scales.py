"""The prior of the model's scales, and a sample of their posterior.

A few results leave the scales open, and the most probable ones alone would be far too sure.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbandit._random import make_generator
from torchbandit.models.kernel.covariance import CEILING, FLOOR, LINEAR, NOISE, OWN, RELEVANCES, SHIFT, SMOOTH
from torchbandit.models.kernel.likelihood import Likelihood
from torchbandit.models.kernel.sampling import around, mode_of, resampled

# The centre and width of each scale's logarithm, in standard units and in the order of their places. They
# were set with `python -m experiments.trust`, on other seeds than the docs report and without the lipids.
PRIOR = {
    "linear": (-1.2, 1.0),
    "smooth": (-0.2, 0.8),
    "own": (-1.8, 1.0),
    "noise": (-0.9, 1.0),
    "shift": (-2.8, 1.0),
    "roughness": (-0.4, 0.5),
    "floor": (0.3, 1.2),
    "ceiling": (0.2, 1.4),
}
RELEVANCE_WIDTH = 0.6
WITHOUT_FEATURES = {"own": (0.2, 1.0), "noise": (-0.2, 1.0)}
FEW_ARMS, LARGEST_SHIFT = 2.0, 1.0
# The tails are Student's, so that results can overrule the prior.
DEGREES = 6
# The chance that rewards are exactly linear, and the logarithm that then stands for each absent part.
LINEAR_CHANCE, ABSENT = 0.4, -9.0
# A kind of reward is dropped if its best fit is this much less probable, in logarithms.
OUTCLASSED = 8.0

# Scales are fitted on at most this many arms, and relevances are sampled too for this many columns.
MOST_ARMS, MOST_COLUMNS = 400, 16
# Covariances computed for the sample, which bounds its time; and the fewest and most proposals.
SAMPLE_WORK, FEWEST_PROPOSALS, MOST_PROPOSALS = 15 * 10**5, 40, 1024


@dataclass
class Kind:
    """Rewards that are linear, or any. A place `[J, H]` stands for the logarithms `start + steps * place`."""

    likelihood: Likelihood
    chance: float
    centres: Tensor
    widths: Tensor

    def __post_init__(self) -> None:
        self._start, self._steps = self.centres.clone(), self.widths.clone()
        evidence, least = self.likelihood.evidence, self.likelihood.least**2
        if evidence.degrees > 2 and not self.likelihood.fixed:
            self._start[NOISE] = math.log(max(float(evidence.variance) - least, least / evidence.degrees)) / 2
            self._steps[NOISE] = min(1.0, 3 / math.sqrt(evidence.degrees))
        # A line search can leap to scales that overflow, and only the noise has a reason to be extreme.
        self._limits = torch.full_like(self.centres, 4.0)
        self._limits[NOISE] = 30.0

    def logs(self, places: Tensor) -> Tensor:
        return (self._start + self._steps * places).clamp(-4 * self._limits, self._limits)

    def cost(self, places: Tensor, likelihood: Likelihood | None = None) -> Tensor:
        scores = (self._start + self._steps * places - self.centres) / self.widths
        unlikely = (DEGREES + 1) / 2 * (scores.square() / DEGREES).log1p().sum(-1) - math.log(self.chance)
        return unlikely + (likelihood or self.likelihood).surprise(self.logs(places))


def sample(likelihood: Likelihood, typical_count: float, count: int) -> Tensor:
    """`count` equally likely scales `[J, H]`, by rising own effect; only one if very many arms are tried."""
    evidence, inputs = likelihood.evidence, likelihood.inputs
    generator, tried = make_generator(0, "scales", device=evidence.means.device), len(evidence.arms)
    if not tried:
        return torch.stack([kind.centres for kind in kinds(likelihood, typical_count)]).flip(0)
    if tried > MOST_ARMS:
        some = torch.randperm(tried, generator=generator, device=evidence.arms.device)[:MOST_ARMS]
        likelihood, tried = replace(likelihood, evidence=evidence.of(some)), MOST_ARMS
    found = kinds(likelihood, typical_count)
    centres = found[0].centres

    proposals = min(SAMPLE_WORK // tried**2, MOST_PROPOSALS)
    varied = len(centres) if inputs.columns <= MOST_COLUMNS else RELEVANCES
    place_bytes, logs, weights = 8 * tried * (tried + inputs.features.shape[-1]), [], []
    modes = [mode_of(kind.cost, torch.zeros_like(centres[None])) for kind in found]
    least = min(cost for _, cost in modes)
    for kind, (mode, cost) in zip(found, modes, strict=True):
        if count == 1 or proposals < FEWEST_PROPOSALS:
            if cost == least:
                return kind.logs(mode)
        elif cost < least + OUTCLASSED:
            places, log_weights = around(kind.cost, mode, varied, proposals, place_bytes, generator)
            logs.append(kind.logs(places))
            weights.append(log_weights)
    order = torch.cat(logs)[:, OWN].argsort()
    return torch.cat(logs)[order[resampled(torch.cat(weights)[order], count)]]


def kinds(likelihood: Likelihood, typical_count: float) -> list[Kind]:
    """Any rewards, and then linear ones."""
    inputs, (centres, widths) = likelihood.inputs, _prior(likelihood, typical_count)
    found = [Kind(likelihood, 1 - LINEAR_CHANCE, centres, widths)]
    # Features that give each arm its own coefficient make any rewards linear.
    if inputs.columns and len(inputs.features) > inputs.features.shape[-1] + 1:
        linear = centres.clone()
        linear[[SMOOTH, OWN, FLOOR, CEILING]], linear[LINEAR] = ABSENT, centres[SMOOTH]
        found.append(Kind(replace(likelihood, ends=None, smooth=False), LINEAR_CHANCE, linear, widths))
    return found


def _prior(likelihood: Likelihood, typical_count: float) -> tuple[Tensor, Tensor]:
    """The centres and widths `[H]`."""
    evidence, columns = likelihood.evidence, likelihood.inputs.columns
    # Many columns would explain anything, if each were free.
    relevance = (0.0, RELEVANCE_WIDTH * min(1.0, math.sqrt(MOST_COLUMNS / max(1, columns))))
    scales = PRIOR | ({} if columns else WITHOUT_FEATURES)
    centres, widths = evidence.means.new_tensor([*scales.values(), *[relevance] * columns]).unbind(-1)
    if typical_count > 1 and evidence.degrees < len(evidence.arms):
        centres[NOISE] = 0.0  # Totals without a spread may well be noise alone.
    elif likelihood.fixed or evidence.degrees >= 3 * len(evidence.arms):
        # The unit is the spread that was seen, which among a few arms says little of how far they may differ.
        centres[[SMOOTH, OWN]] += FEW_ARMS / max(1, len(evidence.arms) - 1) * bool(len(evidence.arms))
    # A well of a plate has one result and a week of traffic thousands, which is how the two are told apart.
    centres[SHIFT] = min(float(centres[SHIFT]) + math.log(typical_count) / 2, LARGEST_SHIFT)
    return centres, widths
