"""Small policies and logs."""

from functools import partial

import torch

import torchbandit as tb

LINEAR = ["LinUCB", "LinTS"]
NEURAL = ["NeuralEnsemble", "SquareCB", "NeuralUCB", "NeuralTS", "NeuralLinear"]
NAMES = ["Random", *LINEAR, *NEURAL]
ARMS, DIM = 3, 4


def build(name, horizon=1000, dim=DIM, **options):
    quick = {"steps": 3, "network": partial(tb.models.MLP, hidden=[8])} if name in NEURAL else {}
    return getattr(tb.contextual, name)(ARMS, dim, horizon, **{"batches": 4} | quick | options)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def uniform_log(count=60, per_arm=False, seed=0):
    """A reward is 1 where the arm's own feature is above 0."""
    generator = seeded(seed)
    contexts = torch.randn(count, *[ARMS] * per_arm, DIM, generator=generator, dtype=torch.float64)
    actions = torch.randint(ARMS, (count,), generator=generator)
    rewards = means_of(contexts)[torch.arange(count), actions]
    return contexts, actions, rewards, torch.full((count,), 1 / ARMS, dtype=torch.float64)


def means_of(contexts):
    return ((contexts[..., 0] if contexts.ndim == 3 else contexts[:, :ARMS]) > 0).double()


def taught(name, per_arm=False, count=60, **options):
    policy = build(name, **options)
    policy.observe(*uniform_log(count, per_arm))
    return policy
