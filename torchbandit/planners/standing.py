"""Where each arm stands against the leader, as inputs for a network.

Values for each arm are `[runs, K]`, and values for each run `[runs, 1]`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbandit.planners.beliefs import Beliefs, squares, total

ARM_INPUTS, RUN_INPUTS = 12, 9
# Arms whose means are this many of the smallest standard errors apart share the lead, which keeps it smooth.
_TIE = 0.02
_FARTHEST_SCORE = 7.0


@dataclass(eq=False)
class Contests:
    """Each arm's share of the `lead`, and its `gaps` to the leader with their `loadings` `[runs, K, r]`."""

    lead: Tensor
    gaps: Tensor
    loadings: Tensor
    deviations: Tensor
    tie: Tensor

    @classmethod
    def of(cls, beliefs: Beliefs, pulled: Tensor) -> "Contests":
        variance = squares(beliefs.loadings).mean(-1, keepdim=True) + 1e-12
        tie = _TIE * (pulled + 1 + 1 / variance).rsqrt()
        lead = (beliefs.means / tie).softmax(-1)
        loadings = beliefs.loadings - lead[:, None] @ beliefs.loadings
        gaps = total(lead * beliefs.means) - beliefs.means
        return cls(lead, gaps, loadings, (squares(loadings) + tie.square()).sqrt(), tie)


@dataclass(eq=False)
class Standing:
    """A first `guess` at the batch, and what describes it.

    Attributes:
        stakes: what stopping now would lose, over what the guess costs, `[runs, 1]`.
        arms, run: the inputs, `[runs, K, ARM_INPUTS]` and `[runs, RUN_INPUTS]`, each about 1 in size.
        weights: two ways to average over the arms, `[runs, 2, K]`: by their threats, and by their pulls.
    """

    guess: Tensor
    stakes: Tensor
    arms: Tensor
    run: Tensor
    weights: Tensor

    @classmethod
    def of(cls, beliefs: Beliefs, at: Contests, pulled: Tensor, remaining: Tensor, left: int) -> "Standing":
        scores = at.gaps / at.deviations
        scores = scores / (1 + (scores / _FARTHEST_SCORE) ** 4) ** 0.25
        trailing = 1 - at.lead + 1e-12
        density = trailing * (scores.square() / -2).exp() / math.sqrt(2 * math.pi)
        upsets = trailing * torch.special.erfc(scores / math.sqrt(2)) / 2
        # An arm's threat is the leader's expected shortfall, if that arm alone challenged it.
        threats = at.deviations * (density - scores * upsets)
        shortfall, danger = threats.norm(dim=-1, keepdim=True), threats / total(threats)
        costs = at.gaps.hypot(at.tie) - at.tie + shortfall

        # Roughly Thompson sampling, on batches that grow geometrically.
        shares = (at.lead + upsets) / total(at.lead + upsets)
        size = (pulled + 1) * ((remaining / (pulled + 1)).log1p() / left).expm1()
        guess = shares * size
        outlay = total(guess * costs)

        # What one more pull of each arm would then teach about the contests that matter.
        narrowing = beliefs.narrowing(guess)
        contests, loadings = at.loadings @ narrowing, beliefs.loadings @ narrowing
        urgency = density / at.deviations / total(density * at.deviations)
        before, after = squares(beliefs.loadings) + 1e-12, squares(loadings) + 1e-12
        lessons = torch.linalg.vecdot(loadings @ (contests.mT @ (urgency[..., None] * contests)), loadings)
        worth = lessons.clamp_min(0) / (1 + after) / costs + 1e-100

        arms = [
            scores / 2 - 1,
            at.lead,
            (danger + 1e-5).log() / 4 + 1,
            (worth / worth.norm(4, dim=-1, keepdim=True).clamp_min(1e-70) + 1e-4).log() / 2 + 1,
            (worth * outlay + 1e-5).log() / 3 + 1,
            (costs / shortfall).log() / 4 - 0.5,
            (after * size).log() / 3 - 0.5,
            (before / total(danger * before)).log() / 2,
            (at.deviations / total(danger * at.deviations)).log() / 2,
            ((squares(contests) + at.tie.square()) / at.deviations.square()).log() / 2,
            (guess + 1e-3).log() / 4,
            costs.log() / 3,
        ]
        run = [
            (shortfall * remaining).log() / 5 - 1,
            pulled.log1p() / 4 - 1,
            size.log() / 4 - 1,
            (total(upsets) + 1e-4).log() / 3,
            total(danger * at.deviations).log() / 2,
            (remaining / size).log() / (left - 1) / 2 - 0.7,
            *(
                torch.full_like(size, value)
                for value in (2 / (left - 1) - 0.7, math.log(left) - 1.5, math.log(loadings.shape[-1]) - 2)
            ),
        ]
        weights = torch.stack([danger, shares], 1)
        return cls(guess, shortfall * remaining / outlay, torch.stack(arms, -1), torch.cat(run, -1), weights)
