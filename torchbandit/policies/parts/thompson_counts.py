"""Thompson sampling for a whole batch: counts from posterior draws."""

import math
from collections.abc import Callable

from torch import Tensor, arange

from torchbandit._memory import chunks

MOST_DRAWS = 1024


def thompson_counts(size: Tensor, num_arms: int, draw: Callable[[int], Tensor]) -> Tensor:
    """Counts `[..., K]` that add up to `size` `[...]`: each pull goes to the best arm of a draw.

    `draw(n)` returns n independent posterior draws of the mean rewards, `[..., n, K]`. A batch of
    more than `MOST_DRAWS` pulls is shared evenly among that many draws, which leaves the expected
    counts as they are and makes the cost independent of the size.
    """
    counts = size.new_zeros(*size.shape, num_arms)
    size = size.unsqueeze(-1)
    draws = size.clamp(1, MOST_DRAWS)
    for part in chunks(int(draws.max()), 8 * num_arms * math.prod(size.shape)):
        index = arange(part.start, part.stop, device=size.device)
        pulls = (size // draws + (index < size % draws)) * (index < draws)
        counts.scatter_add_(-1, draw(len(index)).argmax(-1), pulls)
    return counts
