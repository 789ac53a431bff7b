"""The rules of the game for a planner, which `relaxed_regret` and `Learned` share.

Shapes: `arms` are `[runs, K, d]`, values for each arm `[runs, K]`, and `remaining` `[runs]`; all float64.
"""

import re
from typing import Any

import torch
from torch import Tensor, nn

from torchbandit._tensors import reject

OBJECTIVES = ("regret", "best")
_CALL = "forward(arms, counts, sums, remaining, batches_left)"


def as_planner(planner: Any) -> nn.Module:
    if not isinstance(planner, nn.Module):
        raise ValueError(f"planner must be an instance of an nn.Module with {_CALL}, not {planner!r}")
    return planner


def next_batch(
    planner: nn.Module,
    arms: Tensor,
    counts: Tensor,
    sums: Tensor,
    remaining: Tensor,
    left: int,
    objective: str,
) -> Tensor:
    """The real pulls of the first of `left` batches."""
    # Where only the recommendation counts, it stands for the planner's last batch, and needs no pulls.
    pulls = _ask(planner, arms, counts, sums, remaining, left + (objective == "best"))
    return fitted(pulls, remaining, is_last=left == 1)


def recommendation(planner: nn.Module, arms: Tensor, counts: Tensor, sums: Tensor) -> Tensor:
    """The shares that the planner would give the arms in a last batch of one pull."""
    one = torch.ones_like(counts[:, 0])
    return fitted(_ask(planner, arms, counts, sums, one, 1), one, is_last=True)


def fitted(pulls: Tensor, remaining: Tensor, *, is_last: bool) -> Tensor:
    """`pulls`, scaled down to what remains; a last batch is scaled up too, and spread evenly if empty."""
    if is_last:
        pulls = pulls + (pulls.sum(-1, keepdim=True) == 0)
    total, remaining = pulls.sum(-1, keepdim=True), remaining[:, None]
    scaled = (total > remaining) | is_last
    return torch.where(scaled, pulls / total.where(scaled, 1.0) * remaining, pulls)


def _ask(
    planner: nn.Module, arms: Tensor, counts: Tensor, sums: Tensor, remaining: Tensor, left: int
) -> Tensor:
    name = type(planner).__name__
    try:
        pulls = planner(arms, counts, sums, remaining, left)
    except RuntimeError as error:
        if re.search("double.*float|float.*double", str(error), re.IGNORECASE):
            raise ValueError(f"{name} gets float64 tensors; call .double() on it ({error})") from error
        raise
    if not isinstance(pulls, Tensor) or pulls.shape != counts.shape:
        found = [*pulls.shape] if isinstance(pulls, Tensor) else f"a {type(pulls).__name__}"
        raise ValueError(f"{name}.{_CALL} must return pulls of shape {[*counts.shape]}, not {found}")
    pulls = pulls.to(counts.dtype)
    reject(f"{name}'s pulls", pulls, ~(pulls.isfinite() & (pulls >= 0)), "must be finite and at least 0")
    return pulls
