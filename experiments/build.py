"""From Hydra's configuration to environments, policies and loggers."""

import inspect
import logging
import math
import sys
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

import torchbandit as tb
from torchbandit._options import suggest, whole

_HERE = Path(__file__).resolve().parent
# A wheel carries conf/ inside this package; a checkout has it beside.
CONF = _HERE / "conf" if (_HERE / "conf" / "config.yaml").is_file() else _HERE.parent / "conf"
# Up to this many runs are drawn without first checking that their simulation fits in memory.
_FEW_RUNS = 100


def users_conf() -> Path | None:
    """The conf/ folder of the working directory, unless that is ours."""
    folder = Path("conf").resolve()
    return folder if folder.is_dir() and folder != CONF else None


def configure(overrides: Sequence[str] = ()) -> DictConfig:
    """The configuration that these command-line words give."""
    search = [f"hydra.searchpath=[{f'file://{folder.as_posix()}'!r}]"] if (folder := users_conf()) else []
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", [*search, *overrides])


def build_env(cfg: DictConfig) -> "tb.envs.Environment":
    """The environment, on the device that `cfg.device` stands for."""
    from experiments.devices import choose_device
    from torchbandit.simulation import require_room

    runs = whole("runs", cfg.runs, 1, 10**6)
    sample = cache(partial(_sample, cfg, min(runs, 2)))
    if runs > _FEW_RUNS:
        require_room(sample(), whole("horizon", cfg.horizon), runs)
    return _environment(
        cfg, runs, choose_device(cfg.device, lambda: runs * math.prod(sample().arms.shape[-2:]))
    )


def build_policy(cfg: DictConfig, env: "tb.envs.Environment") -> "tb.policies.Policy":
    policy = policy_builder(cfg, env)()
    if not isinstance(policy, tb.policies.Policy):
        raise ValueError(f"{cfg.policy._target_} must be a subclass of torchbandit.policies.Policy")
    return policy


def policy_builder(cfg: DictConfig, env: "tb.envs.Environment") -> partial[Any]:
    """The policy sees the environment's arms and noise scale, and nothing else of it."""
    offered = {"noise_scale": env.noise_scale, "network": _factory("network", cfg.network)}
    build = _factory("policy", cfg.policy, offered)
    if cfg.get("features"):
        features = _factory("features", cfg.features, offered)()
        build = partial(tb.policies.OnFeatures, policy=build, features=features)
    return partial(build, env.arms, whole("horizon", cfg.horizon), seed=whole("seed", cfg.seed, 0, 2**63))


def uses_network(cfg: DictConfig) -> bool:
    parts = [_factory(key, cfg[key], {"network": None}) for key in ("policy", "features") if cfg.get(key)]
    return any("network" in part.keywords for part in parts)


def build_loggers(cfg: DictConfig, **offered: Any) -> list["tb.tracking.Logger"]:
    """Each logger gets those of `offered` that its signature names."""
    loggers = cfg.get("logger") or {}
    if "_target_" in loggers:
        raise ValueError("loggers are combined, so a logger's file must nest its _target_ under its name")
    return [_factory(f"logger.{name!s}", node, offered)() for name, node in loggers.items()]


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys, joined by dots."""
    flat = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat.update(flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat


def _environment(cfg: DictConfig, runs: int, device: Any) -> "tb.envs.Environment":
    env = _factory("env", cfg.env)(runs=runs, seed=whole("seed", cfg.seed, 0, 2**63), device=device)
    if not isinstance(env, tb.envs.Environment):
        raise ValueError(f"{cfg.env._target_} must return a torchbandit.envs.Environment")
    return env


def _sample(cfg: DictConfig, runs: int) -> "tb.envs.Environment":
    """The first runs, to learn their size. A table's notes are left to the real environment."""
    import torch

    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        return _environment(cfg, runs, torch.device("cpu"))
    finally:
        logging.disable(disabled)


def _factory(key: str, node: Any, offered: Mapping[str, Any] | None = None) -> partial[Any]:
    """`node`'s target with its options. `offered` fills those that it names and leaves unset or null."""
    if not isinstance(node, DictConfig) or "_target_" not in node:
        raise ValueError(f"the file for {key} needs a line `_target_: module.Name`")
    if missing := [str(name) for name in node if OmegaConf.is_missing(node, name)]:
        raise ValueError(f"{key} needs a value; add {' '.join(f'{key}.{name}=...' for name in missing)}")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # Last, so that a user's files shadow no library.
    try:
        target = resolve_name(node._target_)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"cannot import {node._target_} for {key} ({error}); "
            "give module.Name, for a module that is installed or in the working directory"
        ) from error
    options = instantiate(node, _partial_=True, _convert_="all").keywords
    parameters = inspect.signature(target.__init__ if inspect.isclass(target) else target).parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in options.keys() - parameters.keys():
            valid = [other for other in parameters if other not in ("self", "arms", "horizon", "seed")]
            raise ValueError(f"{key} has no option {name!r}; {suggest(name, valid)}")
    filled = {name: value for name, value in (offered or {}).items() if options.get(name) is None}
    return partial(target, **options | {name: filled[name] for name in filled if name in parameters})
