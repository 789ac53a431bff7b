"""What confidence bounds start from: an estimate, and the chance of failing."""

from torchbandit._options import positive
from torchbandit.models.ridge import Ridge
from torchbandit.policies.base import Policy


def pooled_ridge(policy: Policy, regularization: float) -> Ridge:
    """The ridge estimate from all of the policy's rewards so far."""
    return Ridge(policy.arms, policy.totals.counts, policy.totals.sums, regularization)


def failure_chance(delta: float | None, horizon: int) -> float:
    """The option `delta`, checked; None is 1 / horizon."""
    return 1 / horizon if delta is None else positive("delta", delta, 1)
