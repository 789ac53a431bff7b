"""An ensemble of networks, blended with a logistic regression as far as left-out rows favour that."""

import torch
from torch import Tensor

from torchbandit.contextual.inputs import played
from torchbandit.contextual.models.base import Model, evenly, scaled, typical_lead
from torchbandit.contextual.models.logistic import Fit, logit_variances, logits
from torchbandit.contextual.models.networks import predicted
from torchbandit.contextual.models.training import FOLDS, Trained

# The networks' share before any evidence, if rewards are clear, and how far evidence may move it.
_PRIOR_SHARE, _PRIOR_SPREAD = 0.85, 0.15
_SAMPLE_ROWS = 1024


class Ensemble(Model):
    """Its widths are the same in every context: a typical error, and more for an arm with few rows."""

    def score(self, inputs: Tensor, with_widths: bool) -> tuple[Tensor, Tensor]:
        inputs, parts = scaled(inputs, self.parts), self.parts
        members = torch.stack([predicted(network, inputs, parts) for network in self.networks])
        means = logits(inputs, parts).sigmoid().lerp(members.mean(0), parts["share"])
        return means, parts["widths"].expand_as(means)


@torch.no_grad()
def fit_ensemble(trained: Trained) -> Ensemble:
    """Its parts lack `widths` `[H]`, which a policy makes from the others that are there for it.

    Those are the typical `error` of a mean, the best arm's typical `lead`, and the rewards' `spread`.
    """
    linear, sample = trained.linear, evenly(trained.inputs, _SAMPLE_ROWS)
    share = _share_of_networks(trained, linear)
    plain, reach = logits(sample, linear.parts), logit_variances(sample, linear).sqrt()
    members = torch.stack([predicted(network, sample, trained.parts) for network in trained.networks])
    unsure = ((plain + reach).sigmoid() - (plain - reach).sigmoid()) / 2
    figures = {
        "share": share,
        "error": ((1 - share) * unsure.square().mean() + share.square() * members.var(0).mean()).sqrt(),
        "lead": typical_lead(plain.sigmoid().lerp(members.mean(0), share)),
        "spread": trained.rewards.std(),
    }
    kept = {name: linear.parts[name] for name in ("intercepts", "slopes")}
    return Ensemble(trained.parts | kept | figures, trained.networks)


def _share_of_networks(trained: Trained, linear: Fit) -> Tensor:
    """The posterior mean of the blend with the least squared error, on rows that a member left out."""
    leads, residuals = [], []
    for member, network in enumerate(trained.networks[: min(FOLDS, len(trained.rewards))]):
        rows = slice(member, None, FOLDS)
        means = torch.cat(
            [predicted(network, some, trained.parts) for some in trained.inputs[rows].split(4096)]
        )
        plain = linear.left_out[rows].sigmoid()
        leads.append(played(means, trained.heads[rows]) - plain)
        residuals.append(trained.rewards[rows] - plain)
    lead, residual = torch.cat(leads), torch.cat(residuals)
    prior = residual.square().mean().clamp_min(1e-12) / _PRIOR_SPREAD**2
    return ((lead @ residual + prior * _PRIOR_SHARE * trained.clarity) / (lead @ lead + prior)).clamp(0, 1)
