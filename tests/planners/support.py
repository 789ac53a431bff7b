"""Small planners with known behaviour."""

import torch
from torch import nn

import torchbandit as tb


class Fixed(nn.Module):
    """Asks for the same pulls in every run: row i of `pulls` when i + 1 batches are left."""

    def __init__(self, pulls):
        super().__init__()
        self.pulls = nn.Parameter(torch.tensor(pulls, dtype=torch.float64))
        self.calls = []

    def forward(self, arms, counts, sums, remaining, batches_left):
        self.calls.append((counts, sums, remaining, batches_left, self.training))
        return self.pulls[batches_left - 1].expand_as(counts)


class ThenCommit(nn.Module):
    """Pulls each arm `pulls` times, and then follows the sample means."""

    def __init__(self, pulls=20.0, sharpness=1e4):
        super().__init__()
        self.pulls, self.sharpness = nn.Parameter(torch.tensor(pulls, dtype=torch.float64)), sharpness

    def forward(self, arms, counts, sums, remaining, batches_left):
        if batches_left > 1:
            return self.pulls.expand_as(counts)
        return (self.sharpness * sums / (counts + 1e-9)).softmax(-1)


def shipped(name, dim, batches=3):
    """A shipped planner, moved away from its start so that every weight matters."""
    with torch.random.fork_rng([]), torch.no_grad():
        torch.manual_seed(0)
        features = tb.planners.FeatureNetwork(dim, 4, 5) if name == "features" else None
        planner = (
            tb.planners.ArmNetwork(hidden=6)
            if name == "network"
            else tb.planners.RelaxedSoftBLAE(batches, features)
        )
        for weights in planner.parameters():
            weights += 0.1 * torch.randn_like(weights)
    return planner


SHIPPED = ("network", "soft", "features")
