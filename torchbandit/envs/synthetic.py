"""Generated problems. The instance of run i depends only on the seed, i and the problem's options.

Every function takes `runs` (None gives one instance without a runs axis), `seed`, `device`, and the
`noise`, `noise_scale` and `rescale` of `from_instances`, unless it says otherwise.
"""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchbandit._linalg import matvec
from torchbandit._memory import require_memory
from torchbandit._options import number, positive, whole
from torchbandit._random import make_generator
from torchbandit._tensors import working_dtype
from torchbandit.envs.base import Environment

MOST_RUNS = 10**6
# Drawing this many instances takes about a second.
_RUNS_PER_NOTE = 20_000
# Drawn on the CPU, so that a seed names the same instance on every device.
ON_CPU: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}

_log = logging.getLogger(__name__)


def uniform(
    num_arms: int = 50, dim: int = 5, *, low: float = -1.0, high: float = 1.0, **common: Any
) -> Environment:
    """Linear rewards; every entry of the arms and of theta is uniform on [low, high]."""
    high = number("high", high, number("low", low))

    def draw(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        return torch.empty(shape, **ON_CPU).uniform_(low, high, generator=generator)

    return _from_points(draw, num_arms, dim, **common)


def gaussian(num_arms: int = 50, dim: int = 5, **common: Any) -> Environment:
    """Linear rewards; every entry of the arms and of theta is standard normal."""
    return _from_points(_normal_points, num_arms, dim, **common)


def sphere(num_arms: int = 50, dim: int = 5, **common: Any) -> Environment:
    """Linear rewards; the arms and theta are uniform on the unit sphere."""
    return _from_points(_unit_points, num_arms, dim, **common)


def quadratic(num_arms: int = 50, dim: int = 5, **common: Any) -> Environment:
    """Rewards 10 (x . a)^2; the arms x and the direction a are uniform on the unit sphere."""
    return _from_points(_unit_points, num_arms, dim, lambda score: 10 * score.square(), **common)


def cosine(num_arms: int = 50, dim: int = 5, **common: Any) -> Environment:
    """Rewards cos(3 x . a); the arms x and the direction a are uniform on the unit sphere."""
    return _from_points(_unit_points, num_arms, dim, lambda score: (3 * score).cos(), **common)


def logistic(
    num_arms: int = 50,
    dim: int = 5,
    *,
    theta_norm: float = 3.0,
    runs: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> Environment:
    """Rewards of 1 with the chance sigmoid(x . theta), and otherwise 0.

    The arms x are uniform on the unit sphere, and theta on the sphere of radius `theta_norm`.
    """
    theta_norm = number("theta_norm", theta_norm, 0, 1e6)
    common = {"runs": runs, "seed": seed, "device": device, "noise": "bernoulli", "rescale": False}
    return _from_points(_unit_points, num_arms, dim, lambda score: (theta_norm * score).sigmoid(), **common)


def end_of_optimism(dim: int = 2, *, epsilon: float = 0.01, **common: Any) -> Environment:
    """Theta is e_1; the arms are e_1 .. e_d and (1 - epsilon) e_1 + 2 epsilon e_j for j > 1.

    The arms are in the order of Ren, Jin and Xu (2024), which matters to E4.
    """
    dim, epsilon = whole("dim", dim, 2, 1000), positive("epsilon", epsilon, 1)
    basis = torch.eye(dim, **ON_CPU)
    near_best = (1 - epsilon) * basis[0] + 2 * epsilon * basis[1:]
    arms = torch.cat([basis[:1], near_best, basis[1:]] if dim == 2 else [basis, near_best])
    return from_instances(lambda _: (arms, arms[:, 0]), **common)


def from_instances(
    draw: Callable[[torch.Generator], tuple[Tensor, Tensor]],
    *,
    runs: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    noise: str = "gaussian",
    noise_scale: float | Tensor = 1.0,
    rescale: bool | None = None,
) -> Environment:
    """An environment from `draw`, which makes one run's arms `[K, d]` and means `[K]` on the CPU.
    With Bernoulli noise the means are rescaled, unless `rescale=False`.

    Args:
        noise, noise_scale: as for `Environment`.
        rescale: for Bernoulli noise only. True maps each run's means affinely onto [0.1, 0.9] and gives
            the arms an intercept, so a linear problem stays linear. False keeps both, and the means
            must be probabilities. None is True, with a warning if they already were.
    """
    if not isinstance(rescale, bool | None):
        raise ValueError(f"rescale must be true or false, not {rescale!r}")
    were_probabilities = True
    count = 1 if runs is None else whole("runs", runs, 1, MOST_RUNS)
    dtype = working_dtype(torch.device(device))
    for run in range(count):
        run_arms, run_means = draw(make_generator(seed, "instance", run, device="cpu"))
        if noise == "bernoulli" and rescale is not False:
            were_probabilities &= bool(((run_means >= 0) & (run_means <= 1)).all())
            run_arms, run_means = pad(run_arms, (0, 1), value=1.0), _as_probabilities(run_means)
        if run == 0:
            _require_room(count, *run_arms.shape)
            arms = torch.empty(count, *run_arms.shape, dtype=dtype, device=device)
            means = arms.new_empty(count, *run_means.shape)
        arms[run], means[run] = run_arms, run_means
        if (run + 1) % _RUNS_PER_NOTE == 0:
            _log.info(f"Drew {run + 1:,} of {count:,} instances")
    if noise == "bernoulli" and rescale is None and were_probabilities:
        _log.warning(
            "The means were already probabilities, and Bernoulli noise rescaled them onto [0.1, 0.9]. "
            "To keep them, pass rescale=False (+env.rescale=false); rescale=True hides this note."
        )
    which = 0 if runs is None else slice(None)
    return Environment(arms[which], means[which], noise_scale, noise=noise)


def _from_points(
    draw_points: Callable[[tuple[int, int], torch.Generator], Tensor],
    num_arms: int,
    dim: int,
    link: Callable[[Tensor], Tensor] = lambda score: score,
    /,
    **common: Any,
) -> Environment:
    num_arms, dim = whole("num_arms", num_arms), whole("dim", dim)
    _require_room(1, num_arms, dim)

    def draw(generator: torch.Generator) -> tuple[Tensor, Tensor]:
        theta, arms = draw_points((1, dim), generator)[0], draw_points((num_arms, dim), generator)
        return arms, link(matvec(arms, theta))

    return from_instances(draw, **common)


def _normal_points(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, **ON_CPU)


def _unit_points(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    return normalize(_normal_points(shape, generator), dim=-1)


def _as_probabilities(means: Tensor) -> Tensor:
    low, high = means.aminmax()
    return 0.5 + 0.8 * (means - (low + high) / 2) / (high - low).clamp_min(1e-300)


def _require_room(runs: int, num_arms: int, dim: int) -> None:
    require_memory(
        8 * (runs + 2) * num_arms * (dim + 1),
        f"{runs:,} x {num_arms:,} arms with {dim:,} features",
        "lower runs, num_arms or dim",
    )
