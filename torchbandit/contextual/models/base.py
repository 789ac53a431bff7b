"""What a rule needs of a model, and the units that models work in."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

Parts = dict[str, Tensor]
_SAMPLE_ROWS, _FARTHEST = 4096, 8.0


class Model(ABC):
    """A fitted model. It is all in `parts` and `networks`, and never changes."""

    def __init__(self, parts: Parts, networks: nn.ModuleList | None = None) -> None:
        # In the layout that a saved rule has, since products round by their layout.
        self.parts = {name: part.contiguous() for name, part in parts.items()}
        self.networks = networks or nn.ModuleList()

    @abstractmethod
    def score(self, inputs: Tensor, with_widths: bool) -> tuple[Tensor, Any]:
        """For `inputs` `[n, dim]`: each head's mean `[n, H]`, and if asked its uncertainty.

        That is a width `[n, H]`, or draws of the error `[n, H, S]`. Both are in the model's own unit of
        reward, of which nothing but the order of arms leaves the rule.
        """


def fit_scaling(inputs: Tensor) -> Parts:
    """What `scaled` needs, from `inputs` `[n, dim]`."""
    sample = evenly(inputs, _SAMPLE_ROWS)
    low, center, high = sample.quantile(sample.new_tensor([0.1, 0.5, 0.9]), 0)
    # From all rows, or else a rare flag could look constant.
    deviation = (inputs - center).abs_().mean(0)
    span = torch.where(exceeds_rounding(high - low, center), high - low, deviation)
    slope = torch.where(exceeds_rounding(span, center), 1 / span, 0.0)
    bent = (inputs - center).mul_(slope).asinh_()
    spread, mean = torch.std_mean(bent, 0, correction=0)
    # At a variance of 1, a feature that is seldom set would drown the others in the rows where it is.
    unit = ((bent.amax(0) - bent.amin(0)) / 4).clamp(spread, 3 * spread)
    factor = torch.where(spread > 0, 1 / unit, 0.0)
    factor /= ((spread * factor).square().sum() / (spread > 0).sum().clamp_min(1)).sqrt().clamp_min(0.1)
    return {"center": center, "slope": slope, "mean": mean, "factor": factor}


def scaled(inputs: Tensor, parts: Parts) -> Tensor:
    """`inputs` `[..., dim]` centred, with a mean variance of 1: linear, but logarithmic in the tails."""
    bent = (inputs - parts["center"]).mul_(parts["slope"]).asinh_()
    return bent.sub_(parts["mean"]).mul_(parts["factor"]).clamp_(-_FARTHEST, _FARTHEST)


def unit_rewards(rewards: Tensor) -> Tensor:
    """`rewards` `[n]`, which must differ, mapped onto [0, 1]. The logistic loss estimates any such mean."""
    low, high = rewards.aminmax()
    return (rewards - low) / (high - low)


def base_logit(rewards: Tensor) -> Tensor:
    """Of the mean of `rewards` `[n]` in [0, 1]."""
    return torch.logit((rewards.sum() + 0.5) / (len(rewards) + 1))


def typical_lead(means: Tensor) -> Tensor:
    """How far the best arm is above the average one, for `means` `[n, H]`."""
    if means.shape[1] == 1:  # The rows are arms, and the best of a few leads by about this much.
        return 1.5 * means.std(correction=0)
    return (means.amax(-1) - means.mean(-1)).mean()


def evenly(values: Tensor, most: int) -> Tensor:
    """At most `most` rows, from all over `values`."""
    return values[:: -(-len(values) // most)]


def exceeds_rounding(spread: Tensor, center: Tensor) -> Tensor:
    return spread > (64 * torch.finfo(spread.dtype).eps * center.abs()).clamp_min(1e-150)


def by_head(heads: Tensor, num_heads: int) -> tuple[Tensor, ...]:
    """The rows of each head."""
    return heads.argsort(stable=True).split(heads.bincount(minlength=num_heads).tolist())
