"""A planner that learns, from each arm's standing, how far to depart from Thompson sampling."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchbandit._options import number, whole
from torchbandit.planners.beliefs import Beliefs, total
from torchbandit.planners.prior import Prior
from torchbandit.planners.standing import ARM_INPUTS, RUN_INPUTS, Contests, Standing

# In the last batch, an arm's share falls by a factor of e for each such part of a standard error behind.
_LAST_SOFTNESS = 0.1
_LARGEST_SHARE = 0.8  # Of the pulls left, for a batch that is not the last.
# Where stopping would lose this many times what the first guess costs, half of that guess is always played.
_HIGH_STAKES = 3000.0


class ArmNetwork(nn.Module):
    """One small network for every arm, so it serves any number of arms and of batches. It has no guarantee.

    Its prior is standard normal coefficients, until `python -m experiments.train` fits it to the problems.

    Args:
        dim: the number of features, for a prior that tells them apart; None serves any number.
        hidden: the width of the network.
        noise_scale: the standard deviation of a reward.
    """

    noise_scale: Tensor

    def __init__(self, dim: int | None = None, *, hidden: int = 32, noise_scale: float = 1.0) -> None:
        super().__init__()
        hidden = whole("hidden", hidden, 1, 4096)
        self._prior = Prior(None if dim is None else whole("dim", dim))
        noise_scale = number("noise_scale", noise_scale, 0, 1e50)
        self.register_buffer("noise_scale", torch.tensor(noise_scale, dtype=torch.float64))
        self._arm, self._run = nn.Linear(ARM_INPUTS, hidden), nn.Linear(RUN_INPUTS, hidden)
        self._pool, self._context = nn.Linear(3 * hidden, hidden), nn.Linear(hidden, hidden)
        self._mix, self._share, self._size = (
            nn.Linear(hidden, hidden),
            nn.Linear(hidden, 1),
            nn.Linear(hidden, 1),
        )
        for weights in (*self._share.parameters(), *self._size.parameters()):
            nn.init.zeros_(weights)  # So it starts from the first guess.
        self.double()

    def forward(
        self, arms: Tensor, counts: Tensor, sums: Tensor, remaining: Tensor, batches_left: int
    ) -> Tensor:
        beliefs = self._prior.given(arms, self.noise_scale, counts, sums)
        return self._allocate(beliefs, total(counts), remaining[:, None], batches_left)

    def _allocate(self, beliefs: Beliefs, pulled: Tensor, remaining: Tensor, batches_left: int) -> Tensor:
        """Pulls `[runs, K]`, after `pulled` and with `remaining` pulls, `[runs, 1]` each."""
        contests, remaining = Contests.of(beliefs, pulled), remaining.clamp_min(1e-6)
        if batches_left == 1:
            return remaining * (-contests.gaps / contests.deviations / _LAST_SOFTNESS).softmax(-1)
        standing = Standing.of(beliefs, contests, pulled, remaining, batches_left)
        run = self._run(standing.run)
        arms = silu(self._arm(standing.arms) + run[:, None])
        context = silu(self._pool(torch.cat([(standing.weights @ arms).flatten(1), run], -1)))
        arms = silu(self._mix(arms) + self._context(context)[:, None])
        logs = standing.guess.log() + 2 * self._share(arms)[..., 0] + self._size(context)

        # Smoothly at least one pull, since less would not survive rounding, and at most the largest share.
        log_size = logs.logsumexp(-1, keepdim=True)
        size = 1 / ((-log_size).clamp_max(50).exp() + 1 / (_LARGEST_SHARE * remaining))
        pulls = logs.softmax(-1) * (size**4 + 1) ** 0.25
        # On inputs unlike its training's, as with less noise, a network may stop exploring while in doubt.
        return pulls.hypot(standing.guess * standing.stakes / (standing.stakes + _HIGH_STAKES))
