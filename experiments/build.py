"""From Hydra's configuration to environments, policies and loggers."""

import inspect
import logging
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeAlias

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

import torchbandit as tb
from torchbandit._keywords import keywords_of
from torchbandit._options import suggest, whole
from torchbandit.tracking.summaries import flattened as flattened

_HERE = Path(__file__).resolve().parent
# A wheel carries conf/ inside this package; a checkout has it beside.
CONF = _HERE / "conf" if (_HERE / "conf" / "config.yaml").is_file() else _HERE.parent / "conf"
# Up to this many runs are drawn without first checking that their simulation fits in memory.
_FEW_RUNS = 100
_FIXED, _CONTEXTUAL = "torchbandit.policies.", "torchbandit.contextual."
# Parameters of a policy for contexts that are no options of the command.
_SUPPLIED = {"num_arms", "dim", "horizon", "seed", "device", "encoding"}

AnyEnvironment: TypeAlias = "tb.envs.Environment | tb.envs.ContextualEnvironment"


def users_conf() -> Path | None:
    """The conf/ folder of the working directory, unless that is ours."""
    folder = Path("conf").resolve()
    return folder if folder.is_dir() and folder != CONF else None


def configure(overrides: Sequence[str] = (), root: str = "config") -> DictConfig:
    """The configuration that these command-line words give, from conf/`root`.yaml."""
    if GlobalHydra.instance().is_initialized():  # Within a job.
        return compose(root, [*overrides])
    search = [f"hydra.searchpath=[{f'file://{folder.as_posix()}'!r}]"] if (folder := users_conf()) else []
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(root, [*search, *overrides])


def build_env(cfg: DictConfig) -> AnyEnvironment:
    """The environment, on the device that `cfg.device` stands for."""
    from experiments.devices import choose_device
    from torchbandit.simulation import require_room

    runs = whole("runs", cfg.runs, 1, 10**6)
    sample = cache(partial(_sample, cfg, min(runs, 2)))
    if runs > _FEW_RUNS:
        require_room(sample(), whole("horizon", cfg.horizon), runs)

    def size() -> int:
        env = sample()
        return runs * (
            math.prod(env.arms.shape[-2:]) if isinstance(env, tb.envs.Environment) else env.num_arms * env.dim
        )

    return _environment(cfg, runs, choose_device(cfg.device, size))


def build_policy(cfg: DictConfig, env: AnyEnvironment) -> Any:
    """A `Policy`; or for contexts, a list with one for each run."""
    policy = policy_builder(cfg, env)()
    if isinstance(env, tb.envs.Environment) and not isinstance(policy, tb.policies.Policy):
        raise ValueError(f"{cfg.policy._target_} must be a subclass of torchbandit.policies.Policy")
    return policy


def policy_builder(cfg: DictConfig, env: AnyEnvironment) -> Callable[[], Any]:
    """The policy sees the environment's arms and noise scale, or only its sizes, and nothing else of it."""
    horizon, seed = whole("horizon", cfg.horizon), whole("seed", cfg.seed, 0, 2**63)
    offered: dict[str, Any] = {"network": _factory("network", cfg.network)}
    if not isinstance(env, tb.envs.Environment):
        from torchbandit._random import derive_seed

        build = partial(_contextual_form(cfg, offered), env.num_arms, env.dim, horizon, device=env._device)
        return lambda: [build(seed=derive_seed(seed, "run", run)) for run in range(env.runs or 1)]
    if _is_contextual(_target("policy", cfg.policy)):
        raise ValueError(
            f"this policy needs contexts, and this env has fixed arms; {_choices(contexts=False)}"
        )
    offered["noise_scale"] = env.noise_scale
    build = _factory("policy", cfg.policy, offered)
    if cfg.get("features"):
        features = _factory("features", cfg.features, offered)()
        build = partial(tb.policies.OnFeatures, policy=build, features=features)
    return partial(build, env.arms, horizon, seed=seed)


def uses_network(cfg: DictConfig) -> bool:
    parts = [key for key in ("policy", "features") if cfg.get(key)]
    return any("network" in {*cfg[key], *keywords_of(_target(key, cfg[key])).taken} for key in parts)


def misses_noise_scale(cfg: DictConfig) -> bool:
    """Whether the policy has no way to take the `noise_scale` that a class it derives from would."""
    target = _target("policy", cfg.policy)
    takes = ["noise_scale" in keywords_of(one).taken for one in getattr(target, "__mro__", [target])]
    return any(takes) and not takes[0]


def build_loggers(cfg: DictConfig, **offered: Any) -> list["tb.tracking.Logger"]:
    """Each logger gets those of `offered` that it takes."""
    loggers = cfg.get("logger") or {}
    if "_target_" in loggers:
        raise ValueError("loggers are combined, so a logger's file must nest its _target_ under its name")
    return [_factory(f"logger.{name!s}", node, offered)() for name, node in loggers.items()]


def _contextual_form(cfg: DictConfig, offered: Mapping[str, Any]) -> partial[Any]:
    """The policy's class, or its namesake in `tb.contextual`, with the options that apply to it."""
    chosen = _target("policy", cfg.policy)
    form = getattr(tb.contextual, chosen.__name__) if _has_contextual_form(cfg.policy._target_) else chosen
    if not _is_contextual(form):
        raise ValueError(
            f"this policy needs fixed arms, and this env has contexts; {_choices(contexts=True)}"
        )
    if cfg.get("features"):
        raise ValueError("features= maps fixed arms, and this env has contexts; leave it out")
    options, defaults = _options(cfg.policy), keywords_of(chosen).taken
    for name in options.keys() & (defaults.keys() - keywords_of(form).taken.keys() | _SUPPLIED):
        if options.pop(name) not in (None, defaults.get(name)):
            raise ValueError(f"policy.{name} does not apply with contexts; leave it out")
    return _bound("policy", form, options, offered, _SUPPLIED)


def _is_contextual(target: Any) -> bool:
    # A policy for fixed arms is ruled out first, so that its run loads none of those for contexts.
    if not inspect.isclass(target) or issubclass(target, tb.policies.Policy):
        return False
    return issubclass(target, tb.contextual.Policy)


def _has_contextual_form(target: str) -> bool:
    return target.startswith((_FIXED, _CONTEXTUAL)) and hasattr(tb.contextual, target.rpartition(".")[2])


def _choices(*, contexts: bool) -> str:
    """The end of an error message: our policies that fit an environment with or without contexts."""
    targets = {path.stem: OmegaConf.load(path)._target_ for path in sorted(CONF.glob("policy/*.yaml"))}
    fits = _has_contextual_form if contexts else lambda target: target.startswith(_FIXED)
    return f"choose policy= from: {', '.join(name for name, target in targets.items() if fits(target))}"


def _environment(cfg: DictConfig, runs: int, device: Any) -> AnyEnvironment:
    env = _factory("env", cfg.env)(runs=runs, seed=whole("seed", cfg.seed, 0, 2**63), device=device)
    if not isinstance(env, tb.envs.Environment | tb.envs.ContextualEnvironment):
        raise ValueError(
            f"{cfg.env._target_} must return a torchbandit.envs.Environment or ContextualEnvironment"
        )
    return env


def _sample(cfg: DictConfig, runs: int) -> AnyEnvironment:
    """The first runs, to learn their size. A table's notes are left to the real environment."""
    import torch

    with without_notes():
        return _environment(cfg, runs, torch.device("cpu"))


@contextmanager
def without_notes() -> Iterator[None]:
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(disabled)


def _factory(key: str, node: Any, offered: Mapping[str, Any] | None = None) -> partial[Any]:
    """`node`'s target with its options. `offered` fills those that it takes and leaves unset or null."""
    return _bound(key, _target(key, node), _options(node), offered or {}, {"arms", "horizon", "seed"})


def _bound(
    key: str, target: Any, options: dict[str, Any], offered: Mapping[str, Any], supplied: set[str]
) -> partial[Any]:
    keywords = keywords_of(target)
    for name in sorted(options.keys() - keywords.taken.keys()):
        if name in keywords.fixed:
            if options.pop(name) is not None:
                raise ValueError(f"{key} sets {name} in its own code; drop the option, as in '~{key}.{name}'")
        elif not keywords.takes_others:
            valid = [other for other in keywords.taken if other not in supplied]
            hint = suggest(name, valid) if valid else "it takes none"
            raise ValueError(f"{key} has no option {name!r}; {hint}")
    filled = {name: offered[name] for name in offered.keys() & keywords.taken if options.get(name) is None}
    return partial(target, **options | filled)


def _target(key: str, node: Any) -> Any:
    if not isinstance(node, DictConfig) or "_target_" not in node:
        raise ValueError(f"the file for {key} needs a line `_target_: module.Name`")
    if missing := [str(name) for name in node if OmegaConf.is_missing(node, name)]:
        raise ValueError(f"{key} needs a value; add {' '.join(f'{key}.{name}=...' for name in missing)}")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # Last, so that a user's files shadow no library.
    try:
        return resolve_name(node._target_)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"cannot import {node._target_} for {key} ({error}); "
            "give module.Name, for a module that is installed or in the working directory"
        ) from error


def _options(node: DictConfig) -> dict[str, Any]:
    return instantiate(node, _partial_=True, _convert_="all").keywords
