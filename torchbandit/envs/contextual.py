"""An environment with a fresh context in every round."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit._options import choice, number
from torchbandit._random import make_generator, normal
from torchbandit._tensors import as_real, in_working_dtype, reject, working_dtype
from torchbandit.contextual.inputs import as_available
from torchbandit.envs.base import NOISES, noise_scales

Draw = Callable[[int, torch.Generator], tuple[Any, ...]]
# Rounds are drawn in blocks of a fixed size, so that they do not depend on where batches end.
_BLOCK_ROUNDS = 4096


@dataclass(frozen=True)
class Rounds:
    """Their `contexts`; and each arm's true mean, its reward if played, and whether it may be, `[n, K]`."""

    contexts: Tensor
    means: Tensor
    rewards: Tensor
    available: Tensor

    def __getitem__(self, rows: slice) -> "Rounds":
        return Rounds(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


class ContextualEnvironment:
    """Rounds with a context each. Policies are given `num_arms` and `dim`, never the means.

    Args:
        draw: `draw(n, generator)` makes n rounds on the CPU: contexts `[n, dim]` or `[n, K, dim]`, the
            arms' mean rewards `[n, K]`, and optionally which arms are available `[n, K]`. A list has
            one such function for each run.
        noise_scale, noise: as in `Environment`.

    Attributes:
        num_arms, dim: K, and the number of features.
        runs: the length of the list, or None.
    """

    def __init__(
        self,
        draw: Draw | Sequence[Draw],
        noise_scale: float = 1.0,
        *,
        noise: str = "gaussian",
        device: torch.device | str = "cpu",
    ) -> None:
        self._draws = [*draw] if isinstance(draw, Sequence) else [draw]
        if not self._draws or not all(map(callable, self._draws)):
            raise ValueError("draw must be a function of a count and a generator, or a list of them")
        self.runs = len(draw) if isinstance(draw, Sequence) else None
        self._noise = choice("noise", noise, NOISES)
        self._noise_scale = number("noise_scale", noise_scale, 0, 1e50)
        self._device = torch.device(device)
        working_dtype(self._device)
        trial = self._block(0, 2, make_generator(0, "trial", device="cpu"))
        self.num_arms, self.dim = trial.means.shape[1], trial.contexts.shape[-1]
        round_bytes = 8 * (trial.contexts[0].numel() + 3 * self.num_arms)
        self._block_rounds = next(chunks(_BLOCK_ROUNDS, round_bytes)).stop
        self._block_bytes = self._block_rounds * round_bytes

    def _block(self, run: int, count: int, generator: torch.Generator) -> Rounds:
        drawn = self._draws[run](count, generator)
        if not isinstance(drawn, tuple) or len(drawn) not in (2, 3):
            raise ValueError("draw must return (contexts, means), or (contexts, means, available)")
        cpu = torch.device("cpu")
        contexts = in_working_dtype(as_real("contexts", drawn[0], cpu).detach())
        means = in_working_dtype(as_real("means", drawn[1], cpu).detach())
        is_empty = not (contexts.numel() and means.numel())
        if is_empty or means.shape[:-1] != (count,) or contexts.shape[:-1] not in ((count,), means.shape):
            raise ValueError(
                "draw must return contexts [n, dim] or [n, K, dim] and means [n, K], "
                f"but for n = {count} it gave {[*contexts.shape]} and {[*means.shape]}"
            )
        available = as_available(drawn[2] if len(drawn) > 2 else None, count, means.shape[1], cpu)
        parts = (contexts, means, self._rewards(means, generator), available)
        return Rounds(*(part.to(self._device) for part in parts))

    def _rewards(self, means: Tensor, generator: torch.Generator) -> Tensor:
        if self._noise == "bernoulli":
            reject("means", means, (means < 0) | (means > 1), "must be a probability")
            return torch.bernoulli(means, generator=generator)
        noise = normal(means.shape, means, generator)
        if self._noise == "gaussian":
            return means + self._noise_scale * noise
        share, usual, outlying = noise_scales(self._noise_scale)
        is_outlier = torch.bernoulli(torch.full_like(means, share), generator=generator)
        return means + noise * (usual + (outlying - usual) * is_outlier)


class Stream:
    """One run's rounds, in order. They depend only on the seed and the run, never on the policy."""

    def __init__(self, env: ContextualEnvironment, run: int, seed: int) -> None:
        self._env, self._run = env, run
        self._generator = make_generator(seed, "rounds", run, device="cpu")
        self._left: Rounds | None = None

    def take(self, count: int) -> Iterator[Rounds]:
        """The next `count` rounds, in pieces of bounded size."""
        while count:
            if self._left is None or not len(self._left.means):
                self._left = self._env._block(self._run, self._env._block_rounds, self._generator)
            piece, self._left = self._left[:count], self._left[count:]
            count -= len(piece.means)
            yield piece
