"""A model that shares no code with ours serves the planners, the status and the report."""

from dataclasses import dataclass

import pandas as pd
import pytest
import torch

import torchbandit as tb
from torchbandit.models.posterior import Gaussians, Posterior
from torchbandit.study import modelling


@dataclass
class LatestBatch(Posterior):
    """Independent arms with unit noise, judged by the latest batch that pulled each."""

    centres: torch.Tensor
    variances: torch.Tensor

    @classmethod
    def fit(cls, arms, batches):
        centres, variances = arms.new_zeros(arms.shape[:2]), arms.new_full(arms.shape[:2], 100.0)
        for batch in batches:
            centres = batch.means.where(batch.counts > 0, centres)
            variances = (1 / batch.counts).where(batch.counts > 0, variances)
        return cls(centres, variances)

    def __post_init__(self):
        self.identified = (self.variances < 100).any(-1)
        self.unit = torch.ones_like(self.centres[:, 0])
        self.origin = 0 * self.unit

    def __getitem__(self, runs):
        return LatestBatch(self.centres[runs], self.variances[runs])

    def means(self):
        return self.centres

    def noise_scale(self):
        return self.unit

    def interval(self, level):
        reach = torch.special.ndtri(torch.tensor((1 + level) / 2)) * self.variances.sqrt()
        return torch.stack([self.centres - reach, self.centres + reach])

    def draws(self, count, generator, width=None):
        errors = torch.randn(len(self.unit), count, self.centres.shape[-1], generator=generator)
        yield slice(None), self.centres[:, None] + errors * self.variances.sqrt()[:, None]

    def chances(self):
        return self.unit[:, None]

    def scenarios(self, arms):
        means, own = self.centres.gather(-1, arms)[:, None], self.variances.gather(-1, arms)[:, None]
        return Gaussians(means, 0 * means[..., None], own, self.unit[:, None, None])


@pytest.mark.parametrize("planner", [tb.policies.Lookahead, tb.policies.BatchedThompson])
@pytest.mark.parametrize("objective", ["regret", "best"])
def test_the_planners_learn_through_a_toy_model(planner, objective):
    env = tb.envs.Environment(torch.ones(5, 1), torch.tensor([0, 3, 0.5, 1, -1]).expand(3, -1))
    policy = planner(env.arms, 1000, [100, 100, 800], objective=objective, model=LatestBatch.fit)
    assert not tb.simulate(policy, env).simple_regret.any()
    assert objective == "best" or (policy.totals.counts[:, 1] > 850).all()


def test_a_policy_hands_its_model_each_batch_apart():
    policy = tb.policies.BatchedThompson(torch.ones(2, 1), 1000, model=LatestBatch.fit)
    policy.observe([100, 100], [900, 0])
    policy.observe([1, 1], [0, 1])
    assert policy.best == 1


def test_the_status_and_the_report_show_a_toy_model(tmp_path, monkeypatch):
    monkeypatch.setattr(modelling, "fit", lambda arms, batches, **options: LatestBatch.fit(arms, batches))
    study = tb.Study.create(tmp_path / "s", pd.DataFrame({"id": [*"AB"], "x": [1, 2]}), batches=2, budget=9)
    study.record(pd.DataFrame({"id": [*"AB"], "count": 2, "mean": [1.5, 2.5], "sd": 7}))
    status = study.status()
    # The difference is N(1, 1).
    assert status.ranking["estimate"].tolist() == [2.5, 1.5] and status.noise == 1
    assert status.ranking["high"][0] == pytest.approx(2.5 + 1.6449 / 2**0.5, abs=1e-4)
    assert status.ranking["probability_best"][0] == pytest.approx(0.841, abs=0.015)
    assert status.expected_loss == pytest.approx(0.0833, abs=0.01)
    study.report(tmp_path / "report.html")
    assert "estimated at 2.5" in (tmp_path / "report.html").read_text("utf-8")
