import pytest
import torch

from torchbandit.models.kernel import values
from torchbandit.models.kernel.cells import cells_of_each_run
from torchbandit.models.kernel.covariance import Inputs
from torchbandit.models.totals import Totals


@pytest.mark.parametrize("offset, gain", [(0.6, 1), (-0.6, 1), (0, 0.75)])
def test_a_gain_is_undone_and_an_offset_is_not_taken_for_one(offset, gain):
    x = torch.linspace(0, 1, 40, dtype=torch.float64)
    means, noise = 1 + (6 * x).sin(), torch.randn(2, 40, generator=torch.Generator().manual_seed(0)) / 20
    # The second plate has the better half, as a planner would choose.
    counts = torch.stack([torch.arange(40) % 2 == 0, means > 1]).long()
    sums = counts * (torch.stack([means, gain * means + offset]) + noise)
    (cells,) = cells_of_each_run([Totals.of(*plate)[None] for plate in zip(counts, sums, strict=True)], 1)
    cells, _, _ = values.in_standard_units(cells, 1.0)
    mended = values.without_gains(Inputs.of(x[:, None], None, None), cells, torch.ones_like(x), 1.0)
    first = cells.batch == 0
    found = float(mended.means[first].std() / cells.means[first].std())
    assert found == pytest.approx(gain, abs=1e-9 if gain == 1 else 0.05)
