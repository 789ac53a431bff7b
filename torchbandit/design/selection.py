"""Choose the members of a working set."""

import math

import torch
from torch import Tensor

from torchbandit._linalg import matvec, row_hashes
from torchbandit.design.ties import scramble_for


def select(held: Tensor, scores: Tensor, threshold: Tensor | float, extra: int) -> tuple[Tensor, Tensor]:
    """The entries `held` `[n, K]`, and up to `extra` more from the `scores` above `threshold`.

    Returns their indices `[n, m]`, and which of those count, since problems differ in number.
    """
    excess = (scores - threshold).masked_fill_(held, -math.inf)
    wanted = (excess > 0).sum(-1, keepdim=True)
    count = held.sum(-1, keepdim=True) + wanted.clamp_max(extra)
    # Ties go by a scrambled order: the first rows of a factorial span little, and rounding must not decide.
    scramble = scramble_for(scores)
    priority = torch.addcmul(excess, excess.clamp_min(0), scramble, value=1e-6).masked_fill_(held, math.inf)
    if (wanted > 2 * extra).any():
        # On a fine grid the highest scores crowd around one peak, so some places go by weighted lot.
        by_score = count - extra + 3 * extra // 4
        index = priority.topk(max(1, int(by_score.max()))).indices
        certain = torch.arange(index.shape[-1], device=index.device) < by_score
        lots = priority / scramble
        lots.scatter_(-1, index, lots.gather(-1, index).masked_fill_(certain, torch.finfo(scores.dtype).max))
        priority = lots.masked_fill_(held, math.inf).where(wanted > 2 * extra, priority)
    index = priority.topk(max(1, int(count.max()))).indices
    return index, torch.arange(index.shape[-1], device=index.device) < count


def repeats(vectors: Tensor, mask: Tensor, whitener: Tensor) -> Tensor:
    """Which of `vectors` `[n, K, d]` in `mask` `[n, K]` repeat an earlier one there, judged by a hash."""
    hashes = row_hashes(vectors.detach(), matvec(whitener, scramble_for(whitener).sqrt()))
    hashes, order = hashes.masked_fill_(~mask, math.nan).sort(stable=True)
    return torch.zeros_like(mask).scatter_(-1, order[:, 1:], hashes[:, 1:] == hashes[:, :-1])
