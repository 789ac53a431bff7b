"""From `planner=` to a recipe that a checkpoint can keep, and to the untrained planner."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import nn

import torchbandit as tb
from experiments.build import _target
from experiments.training.problems import Problem
from torchbandit._keywords import keywords_of
from torchbandit._options import suggest
from torchbandit._random import derive_seed
from torchbandit.models.neural.networks import seeded
from torchbandit.policies.learned.checkpoint import build, is_recipe

# The prior is fitted to this many instances, or to as many as hold that many numbers.
_MOST_INSTANCES, _MOST_NUMBERS = 2000, 10**7


def recipe_of(cfg: DictConfig, problems: Sequence[Problem]) -> dict[str, Any]:
    """`cfg.planner`, with `dim`, `noise_scale` and `batches` filled in wherever a class takes them."""
    offered: dict[str, set[Any]] = {
        "dim": {one.sample.arms.shape[-1] for one in problems},
        "noise_scale": {
            torch.as_tensor(one.sample.noise_scale, dtype=torch.float64).item() for one in problems
        },
        "batches": {max(one.batches for one in problems) + (cfg.objective == "best")},
    }
    return _filled("planner", cfg.planner, offered)


def untrained(recipe: dict[str, Any], problems: Sequence[Problem], seed: int) -> nn.Module:
    with seeded(derive_seed(seed, "planner"), torch.device("cpu")):
        planner = build(recipe, trusted=True).to(problems[0].sample.means.device)
    if not any(weights.requires_grad for weights in planner.parameters()):
        raise ValueError(f"{recipe['_target_']} has nothing to train; give it an nn.Parameter")
    for network in (one for one in planner.modules() if isinstance(one, tb.planners.ArmNetwork)):
        largest = max(one.sample.arms[0].numel() for one in problems)
        runs = max(20, min(_MOST_INSTANCES, _MOST_NUMBERS // largest) // len(problems))
        network._prior.fit([one.draw(runs, seed, "prior", place) for place, one in enumerate(problems)])
    return planner


def _filled(key: str, node: DictConfig, offered: dict[str, set[Any]]) -> dict[str, Any]:
    keywords = keywords_of(_target(key, node))
    recipe: dict[str, Any] = OmegaConf.to_container(node, resolve=True)  # type: ignore[assignment]
    for name, value in recipe.items():
        if name not in (*keywords.taken, "_target_") and not keywords.takes_others:
            raise ValueError(f"{key} has no option {name!r}; {suggest(name, keywords.taken)}")
        if is_recipe(value):
            recipe[name] = _filled(f"{key}.{name}", node[name], offered)
    for name in offered.keys() & keywords.taken.keys():
        if recipe.get(name) is not None:
            continue
        if len(offered[name]) == 1:
            (recipe[name],) = offered[name]
        elif keywords.taken[name] is not None:
            raise ValueError(f"{key} is built for one {name}, and these problems have several; vary less")
    if missing := [
        name for name, one in keywords.taken.items() if one is inspect.Parameter.empty and name not in recipe
    ]:
        raise ValueError(f"{key} needs a value; add +{key}.{missing[0]}=...")
    return recipe
