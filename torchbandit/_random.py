"""Named random streams, and draws whose cost does not depend on the number of pulls."""

import zlib

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit._options import whole


def derive_seed(seed: int, *stream: str | int) -> int:
    """A seed for the named stream, independent of every other stream of `seed`."""
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in stream]
    sequence = np.random.SeedSequence(whole("seed", seed, 0, 2**64 - 1), spawn_key=key)
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def make_generator(seed: int, *stream: str | int, device: torch.device | str) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(seed, *stream))


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def quick_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals like `like`, drawn in float32, which is several times faster."""
    return normal(shape, like.new_empty(0, dtype=torch.float32), generator).to(like.dtype)


def chi_square(degrees: Tensor, generator: torch.Generator) -> Tensor:
    """One draw per entry; 0 where `degrees` is 0."""
    # torch.distributions takes no generator.
    draws = 2 * torch._standard_gamma(degrees.clamp_min(1e-3) / 2, generator=generator)
    return torch.where(degrees > 0, draws, 0.0)


def multinomial_counts(total: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
    """Counts `[..., K]` of `total` `[...]` draws from float64 `weights` `[..., K]`, by log2(K) splits."""
    num_arms = weights.shape[-1]
    levels = [pad(weights, (0, (1 << (num_arms - 1).bit_length()) - num_arms))]
    while levels[-1].shape[-1] > 1:
        levels.append(levels[-1].unflatten(-1, (-1, 2)).sum(-1))
    counts = total.to(weights.dtype).unsqueeze(-1)
    for parent, children in zip(levels[:0:-1], levels[-2::-1], strict=True):
        share = torch.where(parent > 0, children[..., ::2] / parent, 0.0)
        left = torch.binomial(counts, share.clamp(0, 1), generator=generator)
        counts = torch.stack([left, counts - left], -1).flatten(-2)
    return counts[..., :num_arms].long()
