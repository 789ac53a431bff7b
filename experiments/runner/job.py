"""One simulation under Hydra: its name, its folder and its loggers."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

import torchbandit as tb
from experiments.build import (
    CONF,
    build_env,
    build_loggers,
    build_policy,
    flattened,
    misses_noise_scale,
    uses_network,
)
from experiments.runner.provenance import provenance, trained_of
from experiments.runner.signals import Terminated, raising_on_sigterm

_GROUPS = ("policy", "env", "features", "network")
_UNNAMED_KEYS = ("policy", "logger", "device", "experiment")
_MANY_BATCHES = 10_000


@raising_on_sigterm()
def run_job(cfg: DictConfig) -> float:
    """Returns the mean regret, for a sweeper to minimise."""
    from experiments.runner.summary import Summary

    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    choices = {group: hydra.runtime.choices[group] for group in _GROUPS if hydra.runtime.choices.get(group)}
    _refuse_hidden_files(choices)
    env = build_env(cfg)
    policy = build_policy(cfg, env)
    _note_many_batches(cfg.policy.get("batches"), int(cfg.horizon))
    _note_other_problems(cfg)
    if isinstance(env, tb.envs.Environment) and env.noise_scale != 1 and misses_noise_scale(cfg):
        print(
            f"note: {cfg.policy._target_} is not given the environment's noise_scale of {env.noise_scale:g}, "
            "as its parent class is; unless it sets its own, take **kwargs and pass them on",
            file=sys.stderr,
        )

    config = cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))
    if not uses_network(cfg):
        del config["network"], choices["network"]
        if any(word.startswith("network") for word in hydra.overrides.task):
            remedy = "; features=learned adds one" * isinstance(env, tb.envs.Environment)
            print(f"note: {choices['policy']} uses no network{remedy}", file=sys.stderr)
    own_class = any(word.lstrip("+").startswith("policy._target_=") for word in hydra.overrides.task)
    # A variant that borrows the options of policy=blae must not be shown as BLAE.
    names = choices | ({"policy": _class_name(cfg.policy._target_)} if own_class else {})
    summary = Summary(
        folder, {"policy": names["policy"], "choices": choices, "config": config} | provenance(config, env)
    )
    options = {key: value for key, value in flattened(config).items() if not key.startswith("logger.")}
    hyperparameters = names | {key: value for key, value in options.items() if "_target_" not in key}
    mapped = "+".join(names[group] for group in ("policy", "features") if group in names)
    name = f"{mapped} on {names.get('env')}"
    loggers = build_loggers(cfg, folder=folder, name=name, hyperparameters=hyperparameters)
    try:
        result = tb.simulate(policy, env, cfg.seed, [summary, *loggers])
    except (KeyboardInterrupt, Terminated):
        print(f"Results so far: {_shown(folder)}")
        raise
    print(f"Results: {_shown(folder)}")
    if hydra.mode != RunMode.MULTIRUN:
        _point_to_curves(cfg, folder.parent if folder.parent.name == "outputs" else folder)
    return float(result.regret.mean())


class SweepHints(Callback):
    """Says what to do next, once, since launched jobs may print nothing to this console."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir).resolve()
        if any(folder.rglob("summary.json")):
            _point_to_curves(config, folder)
            print(f"Compare: python -m experiments.compare {_shown(folder)}")


def _class_name(target: str) -> str:
    return re.split("[.:]", target)[-1]


def _refuse_hidden_files(choices: dict[str, str]) -> None:
    """Hydra takes our file where a user's has the same name, and says nothing."""
    for file in (Path(group, f"{name}.yaml") for group, name in choices.items()):
        ours, theirs = CONF / file, "conf" / file
        if ours.is_file() and theirs.is_file() and ours.read_bytes() != theirs.read_bytes():
            raise ValueError(f"{theirs} has the name of a built-in file, which hides it; rename yours")


def _note_many_batches(batches: Any, horizon: int) -> None:
    """Time grows with the batches, and their number is easily taken for their size."""
    if not isinstance(batches, int | float) or batches <= min(_MANY_BATCHES, max(1, horizon - 1)):
        return
    each = "every round" if batches >= horizon else f"every {horizon / batches:,.1f} rounds on average"
    print(
        f"note: policy.batches={batches:.0f} is a batch for {each}, {min(batches, horizon):,.0f} in all, "
        "and the time grows with their number; for fewer, lower policy.batches",
        file=sys.stderr,
    )


def _note_other_problems(cfg: DictConfig) -> None:
    """A trained planner trusts what held in its training, and cannot tell that it no longer does."""
    if not (trained := trained_of(cfg.policy)):
        return
    now, then = (
        flattened(cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))),
        flattened(trained.config),
    )
    keys = [key for key in then if key.partition(".")[0] in ("env", "horizon") and key != "env.num_arms"]
    met = {key: then.get(f"vary.{key}", [then[key]]) for key in sorted(keys)}
    other = [f"{key}={','.join(map(str, met[key]))}" for key in met if now.get(key) not in met[key]]
    other += ["the raw arms"] * bool(cfg.get("features"))
    if other:
        was = other[0].removeprefix("env._target_=")
        print(
            f"note: this planner was trained on {was}; on other problems it can be sure and wrong",
            file=sys.stderr,
        )


def _run_name(*, _root_: DictConfig) -> str:
    """The policy and what the command line changed, fit for a folder: TensorBoard's name for the run."""
    hydra = _root_.hydra if "hydra" in _root_ else HydraConfig.get()
    parts = [str(hydra.runtime.choices["policy"])]
    for override in hydra.overrides.task:
        key, _, value = override.lstrip("+~").partition("=")
        if key == "policy._target_":
            parts[0] = _class_name(value)
        elif key not in _UNNAMED_KEYS:
            parts.append(value if key in _GROUPS else f"{key.rpartition('.')[2]}={_short(key, value)}")
    return re.sub(r"[^A-Za-z0-9_.=+-]", "", "_".join(parts).replace(",", "+"))[:80]


def _short(key: str, value: str) -> str:
    path = Path(value.strip("'\""))
    if key.endswith("checkpoint"):  # Such files share a name, and their folders tell them apart.
        return f"{path.parent.name[-30:]}-{path.stem}".lstrip("-")
    if key.endswith("path") or path.suffix in (".npy", ".npz"):
        return path.stem
    return f"{float(value):.4g}" if re.fullmatch(r"-?\d+\.\d{8,}(e-?\d+)?", value) else value  # A sweeper's.


def _point_to_curves(cfg: DictConfig, folder: Path) -> None:
    if "tensorboard" in (cfg.get("logger") or {}):
        print(f"Curves:  tensorboard --logdir {_shown(folder)}")


def _shown(folder: Path) -> str:
    return quoted(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))


def quoted(word: str) -> str:
    """As one word for this system's shell."""
    return subprocess.list2cmdline([word]) if sys.platform == "win32" else shlex.quote(word)


OmegaConf.register_new_resolver("run_name", _run_name, replace=True)
