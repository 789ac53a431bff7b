"""Apple's GPU is refused by name at every way in."""

import pytest
import torch

import torchbandit as tb


class OnMps(torch.Tensor):
    device = torch.device("mps", 0)


ARMS = torch.eye(2).as_subclass(OnMps)
CALLS = {
    "generated": lambda: tb.envs.uniform(device="mps"),
    "environment": lambda: tb.envs.LinearEnv(ARMS, [1.0, 0.0]),
    "policy": lambda: tb.policies.BLAE(ARMS, 10),
    "neural": lambda: tb.models.NeuralModel(ARMS),
    "design": lambda: tb.optimal_design(ARMS),
    "exact design": lambda: tb.exact_design(ARMS, 2),
    "totals": lambda: tb.models.Totals.of([1], [1.0], device=torch.device("mps")),
}


@pytest.mark.parametrize("name", CALLS)
def test_mps_is_refused_by_name(name):
    with pytest.raises(ValueError, match=r"'mps' has no float64.*use 'cpu'"):
        CALLS[name]()


def test_a_table_on_mps_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("size,y\n1,3\n2,5\n")
    with pytest.raises(ValueError, match="'mps' has no float64"):
        tb.envs.table(tmp_path / "t.csv", "y", device="mps")
