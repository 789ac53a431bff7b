"""BatchLinUCB-DG (Ruan, Yang and Zhou, 2021), reduced to fixed arms as in `split_batches`.

Not checked against its source, of which only the abstract was at hand; docs/reproduction.md lists
what it assumes. The search for a core of arm sets is left out, since the one set is its own core.
"""

import math

import torch
from torch import Tensor

from torchbandit.policies.elimination.split_batches import (
    SplitBatchPolicy,
    doubling_stages,
    schedule_ending_at,
)
from torchbandit.policies.elimination.steps import design_weights
from torchbandit.policies.parts.schedule import max_batches, phase_size


class Ruan(SplitBatchPolicy):
    """Explores by an even mix of the G-optimal design and softmax policies on the widths."""

    def _set_up(self, delta: float) -> float:
        horizon, (num_arms, dim) = self.horizon, self.arms.shape[-2:]
        log_risk = math.log(2 * dim * horizon) - math.log(delta)
        self.regularization = 32 * log_risk
        phases = self.rounds.new_tensor([1, *range(2, max_batches(horizon) - 1)])
        first, *later = phase_size(horizon, phases).tolist()
        self.schedule = schedule_ending_at([first, 2 * first, *later], horizon)
        return 10 * math.sqrt(log_risk + math.log(num_arms))

    def _exploration(self, samples: Tensor) -> Tensor:
        num_arms, dim = self.arms.shape[-2:]
        design = design_weights(self, self.solver)
        steps = samples * max(1, math.ceil(2 * dim**2 * math.log(dim)))

        def softmax(variances: Tensor) -> tuple[Tensor, Tensor]:
            logits = math.log(num_arms) * variances.clamp_min(torch.finfo(variances.dtype).tiny).log()
            policy = logits.masked_fill(~self.in_play, -math.inf).softmax(-1)
            # U is kept divided by the number of steps, so that all runs have the same ridge.
            return policy, policy / steps[:, None]

        mixture = torch.zeros_like(design)
        for policy, length in doubling_stages(self.arms, design / 2, 1 / self.horizon, steps, softmax):
            mixture += (length * (length >= samples))[:, None] * policy
        total = mixture.sum(-1, keepdim=True)
        return torch.where(total > 0, (design + mixture / total) / 2, design)
