"""An ensemble of networks, blended with a logistic regression as far as left-out rows favour that."""

import torch
from torch import Tensor

from torchbandit.contextual.inputs import played
from torchbandit.contextual.models.base import Model, evenly, scaled
from torchbandit.contextual.models.logistic import Fit, fit_logistic, logit_variances, logits
from torchbandit.contextual.models.networks import outputs
from torchbandit.contextual.models.training import FOLDS, Trained

# The networks' share before any evidence, and how far evidence may be expected to move it.
_PRIOR_SHARE, _PRIOR_SPREAD = 0.85, 0.15
_SAMPLE_ROWS = 1024


class Ensemble(Model):
    """Its widths are the same in every context: a typical error, and more for an arm with few rows."""

    def score(self, inputs: Tensor, with_widths: bool) -> tuple[Tensor, Tensor]:
        inputs, parts = scaled(inputs, self.parts), self.parts
        total = sum(outputs(network, inputs).add_(parts["base"]).sigmoid_() for network in self.networks)
        means = logits(inputs, parts).sigmoid().lerp(total / len(self.networks), parts["share"])
        return means, parts["widths"].expand_as(means)


@torch.no_grad()
def fit_ensemble(trained: Trained) -> Ensemble:
    """Besides what `score` needs, its parts have the typical `error` of a mean, and the rewards' `spread`."""
    linear = fit_logistic(trained.inputs, trained.heads, trained.rewards, trained.num_heads)
    share = _share_of_networks(trained, linear)
    error = _typical_error(trained, linear, share)
    parts = {name: linear.parts[name] for name in ("intercepts", "slopes")}
    parts |= {"share": share, "error": error, "spread": trained.rewards.std()}
    return Ensemble(trained.parts | parts | {"widths": error.repeat(trained.num_heads)}, trained.networks)


def _share_of_networks(trained: Trained, linear: Fit) -> Tensor:
    """The posterior mean of the blend with the least squared error, on rows that a member left out."""
    leads, residuals = [], []
    for member, network in enumerate(trained.networks[: min(FOLDS, len(trained.rewards))]):
        rows = slice(member, None, FOLDS)
        logit = torch.cat([outputs(network, some) for some in trained.inputs[rows].split(4096)])
        plain = linear.left_out[rows].sigmoid()
        leads.append((trained.parts["base"] + played(logit, trained.heads[rows])).sigmoid() - plain)
        residuals.append(trained.rewards[rows] - plain)
    lead, residual = torch.cat(leads), torch.cat(residuals)
    prior = residual.square().mean().clamp_min(1e-12) / _PRIOR_SPREAD**2
    return ((lead @ residual + prior * _PRIOR_SHARE) / (lead @ lead + prior)).clamp(0, 1)


def _typical_error(trained: Trained, linear: Fit, share: Tensor) -> Tensor:
    """The root mean square, over contexts and arms, of the regression's and the members' uncertainty."""
    sample = evenly(trained.inputs, _SAMPLE_ROWS)
    plain, reach = logits(sample, linear.parts), logit_variances(sample, linear).sqrt()
    regression = ((plain + reach).sigmoid() - (plain - reach).sigmoid()) / 2
    members = torch.stack([outputs(network, sample) for network in trained.networks])
    disagreement = (trained.parts["base"] + members).sigmoid().var(0)
    return ((1 - share) * regression.square().mean() + share * share * disagreement.mean()).sqrt()
