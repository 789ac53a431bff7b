"""What a checkpoint says about its planner, and the planner that it rebuilds.

A recipe is plain data: the `_target_` that names a module's class, and its options, which may be recipes.
"""

import inspect
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from importlib.machinery import PathFinder
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor, nn

FORMAT = 1
KEY = "torchbandit"
_REMEDY = "pass a file that python -m experiments.train wrote"


@dataclass(eq=False)
class Trained:
    """A planner's `recipe` and `weights`, and the `batches`, `objective` and `config` of its training."""

    recipe: dict[str, Any]
    weights: dict[str, Tensor]
    batches: int
    objective: str
    config: dict[str, Any]

    def entry(self) -> dict[str, Any]:
        """What to add to a checkpoint."""
        return {KEY: {"format": FORMAT, **vars(self)}}

    def recipes(self) -> Iterator[Mapping[str, Any]]:
        """The planner's, and those of its parts."""
        waiting: list[Mapping[str, Any]] = [self.recipe]
        while waiting:
            yield (recipe := waiting.pop())
            waiting += filter(is_recipe, recipe.values())

    def require_fit(self, dim: int, batches: int) -> None:
        """Refuse other features, or more batches, than the planner was built for."""
        dims = {recipe["dim"] for recipe in self.recipes() if recipe.get("dim") is not None}
        if dims and dim not in dims:
            raise ValueError(
                f"this planner was trained on arms with {min(dims)} features, not {dim}; train one for those"
            )
        most = self.recipe.get("batches")
        if isinstance(most, int) and batches > (most := most - (self.objective == "best")):
            raise ValueError(f"this planner was built for {most} batches, not {batches}; train one for more")

    def planner(self, given: nn.Module | None = None, noise_scale: float | None = None) -> nn.Module:
        """The trained planner, or `given` with its weights.

        `noise_scale` replaces one that came from the environment, but none that was chosen or learned.
        """
        recipe, weights = dict(self.recipe), dict(self.weights)
        is_chosen = self.config.get("planner", {}).get("noise_scale") is not None
        if noise_scale is not None and "noise_scale" in recipe and not is_chosen:
            if "noise_scale" in weights and (weights["noise_scale"] == recipe["noise_scale"]).all():
                weights["noise_scale"] = torch.full_like(weights["noise_scale"], noise_scale)
            recipe["noise_scale"] = noise_scale
        with torch.random.fork_rng([]), torch.device("cpu"):
            planner = build(recipe, trusted=False) if given is None else given
        try:
            planner.load_state_dict(weights)
        except RuntimeError as error:
            cause = " ".join(str(error).split("\n")[1:2]).strip(". \t")
            raise ValueError(
                f"the checkpoint does not fit this {type(planner).__name__} ({cause}); "
                "restore the class that was trained, or train again"
            ) from error
        return planner


def read_checkpoint(path: Any) -> Trained:
    if not isinstance(path, str | Path):
        raise ValueError(f"checkpoint must be a file's path, not {path!r}")
    if not Path(path).is_file():
        inside = sorted(Path(path).glob("*.pt")) if Path(path).is_dir() else []
        raise ValueError(f"there is no checkpoint file {path}; {f'pass {inside[0]}' if inside else _REMEDY}")
    try:
        entry = torch.load(path, map_location="cpu", weights_only=True)[KEY]
        if entry["format"] <= FORMAT:
            return Trained(**{field.name: entry[field.name] for field in fields(Trained)})
    except PermissionError:
        raise
    except Exception as error:  # A damaged pickle can fail in any way.
        raise ValueError(f"{path} is damaged, or holds no trained planner; {_REMEDY}") from error
    raise ValueError(f"{path} is in format {entry['format']}; upgrade torchbandit")


def build(recipe: Mapping[str, Any], *, trusted: bool) -> nn.Module:
    """The module, in float64. A recipe from a file is not `trusted` to name any other code to import."""
    name = str(recipe.get("_target_"))
    if not (trusted or _is_at_hand(name.partition(".")[0])) or "__" in name:
        raise ValueError(
            f"the checkpoint's planner is a {name}, whose module is not in the working directory; "
            "go to its folder, import it first, or pass an instance as planner"
        )
    try:
        cls = resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import the planner's class {name} ({error}); restore it") from error
    if not (inspect.isclass(cls) and issubclass(cls, nn.Module)):
        raise ValueError(f"{name} must be a subclass of torch.nn.Module, so that a checkpoint can rebuild it")
    options = {key: value for key, value in recipe.items() if key != "_target_"}
    parts = {key: build(value, trusted=trusted) for key, value in options.items() if is_recipe(value)}
    try:
        inspect.signature(cls).bind(**options)
    except TypeError as error:
        raise ValueError(f"{name} cannot be built with its options ({error}); restore it") from error
    return cls(**options | parts).double()


def is_recipe(value: Any) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def _is_at_hand(package: str) -> bool:
    return package in sys.modules or PathFinder.find_spec(package, [str(Path.cwd())]) is not None
