"""From real pulls to whole ones."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def whole_counts(pulls: Tensor, generator: torch.Generator) -> Tensor:
    """Round `pulls` `[runs, K]` up or down without bias, and so their total too, by systematic sampling."""
    offset = torch.empty_like(pulls[:, :1]).uniform_(generator=generator)
    return pulls.floor() + pad((pulls.frac().cumsum(-1) + offset).floor(), (1, 0)).diff(dim=-1)
