"""A planner, played with whole counts."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbandit._options import choice, number, whole
from torchbandit.policies.base import Policy
from torchbandit.policies.learned.asking import OBJECTIVES, as_planner, next_batch, recommendation
from torchbandit.policies.learned.checkpoint import read_checkpoint
from torchbandit.policies.parts.allocation import best_among, only, whole_counts


class Learned(Policy):
    """Plays a planner of `tb.relaxed_regret`, and rounds its pulls at random, without bias.

    Args:
        planner: an `nn.Module` on the arms' device. It is used as it is, not copied.
        batches: by default those of the checkpoint, or else 5.
        checkpoint: a file of `python -m experiments.train`, which brings its planner.
        objective: "regret" or "best", as in `tb.relaxed_regret`; by default the checkpoint's.
        noise_scale: tells a checkpoint's planner another noise than it was trained with.
    """

    def __init__(
        self,
        arms: Any,
        horizon: int,
        planner: nn.Module | None = None,
        batches: int | None = None,
        seed: int = 0,
        *,
        checkpoint: str | Path | None = None,
        objective: str | None = None,
        noise_scale: float | None = None,
    ) -> None:
        super().__init__(arms, horizon, seed=seed)
        usual_batches, usual_objective = 5, "regret"
        noise_scale = None if noise_scale is None else number("noise_scale", noise_scale, 0, 1e50)
        if checkpoint is not None:
            trained = read_checkpoint(checkpoint)
            trained.require_fit(self.arms.shape[-1], 1 if batches is None else whole("batches", batches))
            planner = trained.planner(None if planner is None else as_planner(planner), noise_scale)
            planner.to(self.arms.device)
            usual_batches, usual_objective = trained.batches, trained.objective
        elif planner is None:
            raise ValueError(
                "Learned needs a planner or a checkpoint; python -m experiments.train writes one, "
                "to pass as policy.checkpoint=FILE"
            )
        elif noise_scale is not None and noise_scale != getattr(planner, "noise_scale", noise_scale):
            raise ValueError(
                f"noise_scale is {noise_scale:g}, but the planner has its own; build it with that"
            )
        self.planner = as_planner(planner)
        self.batches = min(whole("batches", usual_batches if batches is None else batches), self.horizon)
        self.objective = choice("objective", usual_objective if objective is None else objective, OBJECTIVES)

    def plan(self) -> Tensor:
        left, remaining = (self.batches - self.batch_index).clamp_min(1), self.remaining
        pulls = torch.zeros_like(self.totals.sums)
        for count in left[remaining > 0].unique().tolist():
            with self._playing() as known:
                planned = next_batch(
                    self.planner, *known, remaining.clamp_min(1).to(pulls), count, self.objective
                )
            pulls = planned.where((left == count)[:, None], pulls)
        counts = whole_counts(pulls, self.generator).long()
        # A batch is never empty, and rounding error leaves the last one nothing over.
        lacking = torch.where(left == 1, remaining, 1) - counts.sum(-1)
        return counts + only(pulls.argmax(-1), lacking.clamp_min(0), counts.shape[-1])

    def recommend(self) -> Tensor:
        with self._playing() as known:
            shares = recommendation(self.planner, *known)
        # Where the planner has no favourite, the rewards decide.
        means = self.totals.means.masked_fill(self.totals.counts == 0, torch.finfo(shares.dtype).min)
        return best_among(means, shares >= (1 - 1e-9) * shares.amax(-1, keepdim=True))

    @contextmanager
    def _playing(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The arms, counts and sums, while the planner is in eval mode and keeps no graph."""
        modes = {module: module.training for module in self.planner.modules()}
        self.planner.eval()
        try:
            with torch.no_grad():
                yield self.arms, self.totals.counts.to(self.arms.dtype), self.totals.sums.clone()
        finally:
            for module, mode in modes.items():
                module.training = mode
