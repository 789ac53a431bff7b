"""Thompson sampling in a few batches."""

from torch import Tensor

from torchbandit.policies.bayesian.base import BayesianPolicy, by_stage

# Past 50,000 arms there are fewer draws, down to the least, which bounds the time.
LEAST_DRAWS, MOST_DRAWS, MOST_VALUES = 200, 1000, 5 * 10**7
# Fitted by simulation, for one, two, and three or more batches left after this one.
GROWTH = (0.71, 0.8, 1.0)  # Factors of the exponent that would space the batches' ends geometrically.
WIDTHS = (0.85, 1.08, 1.08)  # Factors of the posterior's standard deviations.


class BatchedThompson(BayesianPolicy):
    """Splits each batch in proportion to each arm's probability of being best.

    A number of batches end at roughly geometrically spaced rounds. See `BayesianPolicy` for the arguments.
    """

    _first_pulls = 1.5

    def _growth_exponent(self) -> Tensor:
        geometric = super()._growth_exponent()
        return geometric * by_stage(GROWTH, self._batches_left - 1, geometric)

    def _allocate(self, runs: Tensor, means: Tensor, size: Tensor, free: Tensor) -> Tensor:
        width = by_stage(WIDTHS, self._batches_left[runs] - 1, means) if self.objective == "regret" else None
        draws = min(MOST_DRAWS, max(LEAST_DRAWS, MOST_VALUES // means.shape[-1]))
        shares = self._posterior[runs].contest(self._room[runs] > 0, draws, self.generator, width)[0]
        if self.objective == "best":
            # The leader alone settles nothing, so no arm gets more than about half.
            shares = shares * (1 - shares + 1 / draws)
            shares = shares / shares.sum(-1, keepdim=True)
        pending = self.pending[runs]
        owed = (shares * (size + pending.sum(-1))[:, None] - pending).clamp_min(0)
        return owed * (size / owed.sum(-1))[:, None]
