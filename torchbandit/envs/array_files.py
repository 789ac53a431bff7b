"""Arms with theta or means, from NumPy's files, as an environment."""

import os
from pathlib import Path
from tokenize import TokenError
from zipfile import BadZipFile
from zlib import error as BadCompression

import numpy as np
import torch
from torch import Tensor

from torchbandit._options import whole
from torchbandit._tensors import as_arms, as_real, in_working_dtype
from torchbandit.envs.base import Environment, LinearEnv
from torchbandit.envs.synthetic import MOST_RUNS
from torchbandit.tables.files import FilePath

_NAMES = ("arms", "theta", "means")
# NumPy reads a header as Python and an archive with zipfile, and lets the errors of both through.
_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, BadZipFile, BadCompression, RuntimeError)


def arrays(
    path: FilePath,
    *,
    theta: FilePath | None = None,
    means: FilePath | None = None,
    noise: str = "gaussian",
    noise_scale: float = 1.0,
    runs: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> Environment:
    """Arms with theta or mean rewards, from .npz or .npy files, exactly as they are stored.

    The arms are `[K, d]`, theta is `[d]` and the means are `[K]`. Any of them may have a leading axis of
    instances, and run i then gets instance i. Pickled objects are never loaded.

    Args:
        path: a .npz file with the arrays `arms`, and `theta` or `means`; or a .npy file of the arms.
        theta, means: the file of one of these, in place of what `path` holds.
        noise, noise_scale: as for `Environment`. Bernoulli noise needs means that are probabilities.
        runs: at most the instances, if there are several. None gives a runs axis only if the files have one.
        seed: accepted like every environment's; the files have nothing random in them.
    """
    if theta is not None and means is not None:
        raise ValueError("give `theta` or `means`, not both")
    stored = _read(path, "arms", "path")
    arms = as_arms(_real(stored, "arms", path, device), f"in {path}, arms")
    name, source = ("theta", theta) if theta is not None else ("means", means)
    if source is not None:
        stored = _read(source, name, name)
    else:
        name, source = _the_one_reward(stored, path), path
    values = _fitted(_real(stored, name, source, device), name, source, arms)

    lengths = {len(one) for one, ndim in ((arms, 3), (values, 2)) if one.ndim == ndim}
    if len(lengths - {1}) > 1:
        raise ValueError(
            f"{path} has arms for {len(arms):,} instances, and {source} has {name} for {len(values):,}; "
            "give both as many"
        )
    instances = max(lengths, default=1)
    if runs is not None and whole("runs", runs, 1, MOST_RUNS) > instances > 1:
        raise ValueError(
            f"the files hold {instances:,} instances, one for each run; use runs={instances} or fewer"
        )
    if runs is not None or lengths:
        count = instances if runs is None else int(runs)
        arms = (arms[:count] if arms.ndim == 3 else arms).expand(count, -1, -1)
        values = (values[:count] if values.ndim == 2 else values).expand(count, -1)
    return (LinearEnv if name == "theta" else Environment)(arms, values, noise_scale, noise=noise)


def _read(path: FilePath, name: str, option: str) -> dict[str, np.ndarray]:
    """The arrays that we know by name. A lone array without such a name is taken as `name`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"`{option}` must name a .npy or .npz file, not {type(path).__name__} values")
    try:
        with Path(path).open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return {name: loaded}
            found = {key: loaded[key] for key in loaded.files if key in _NAMES}
            if not found and len(loaded.files) == 1:
                return {name: loaded[loaded.files[0]]}
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}; check `{option}`") from None
    except _DAMAGE:
        raise ValueError(
            f"{path} is damaged, holds pickled objects, or is no .npy or .npz file; "
            "write plain arrays of numbers with numpy.save or numpy.savez"
        ) from None
    if name not in found:
        raise ValueError(
            f"{path} has no array named {name}, only: {', '.join(loaded.files[:10]) or 'none'}; "
            f"name it, as in numpy.savez(file, {name}=...)"
        )
    return found


def _the_one_reward(stored: dict[str, np.ndarray], path: FilePath) -> str:
    names = [name for name in ("theta", "means") if name in stored]
    if not names:
        raise ValueError(
            f"{path} has arms, but no array named theta or means; give its file as `theta` or `means`"
        )
    if len(names) > 1:
        raise ValueError(
            f"{path} has both theta and means; to choose, give the file again as `theta` or `means`"
        )
    return names[0]


def _real(stored: dict[str, np.ndarray], name: str, path: FilePath, device: torch.device | str) -> Tensor:
    return in_working_dtype(as_real(f"in {path}, {name}", stored[name], torch.device(device)))


def _fitted(values: Tensor, name: str, path: FilePath, arms: Tensor) -> Tensor:
    """Theta or the means, `[n]` or `[instances, n]`, checked against the arms. A column is taken as `[n]`."""
    size, each = (arms.shape[-1], "feature") if name == "theta" else (arms.shape[-2], "arm")
    if values.shape == (size, 1):
        return values[:, 0]
    if values.ndim not in (1, 2) or values.shape[-1] != size or not len(values):
        raise ValueError(
            f"in {path}, {name} must have an entry for each {each}: shape [{size}] or [instances, {size}], "
            f"not {[*values.shape]}; the arms have shape {[*arms.shape]}, a row an arm"
        )
    return values
