"""What an object is saved as: tensors and plain values, with a version. `_restore` puts them back."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

State = dict[str, Any]
# The key under which a saved object describes itself. Format 1 has none.
ABOUT = "__about__"
_GENERATOR = {"class": "torch.Generator"}


class Stateful:
    """Saves every attribute that is a tensor, a generator, a module, a plain value, another
    `Stateful`, or a list or dict of those. Functions and the names in `unsaved` are left out: the
    constructor supplies them again.

    A state must hold what the constructor sets. To add, rename or drop such an attribute, append to
    the class's own `state_upgrades` a function that edits the saved attributes in place. A class's
    version is 1 plus the number of its steps, and the steps of its bases run first.
    """

    unsaved: ClassVar[tuple[str, ...]] = ()
    state_upgrades: ClassVar[tuple[Callable[[State], None], ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if constructor := vars(cls).get("__init__"):

            @wraps(constructor)
            def construct(self: Stateful, *args: Any, **keywords: Any) -> None:
                constructor(self, *args, **keywords)
                self._require_attributes()

            cls.__init__ = construct  # type: ignore[assignment]

    def _require_attributes(self) -> None:
        """Note the attributes so far, to tell them from those that a state may lack: the ones set later."""
        self._required_kinds = _kinds(self)

    def _prepare_for(self, saved: State) -> None:
        """Before a restore: build the attributes that `saved` will fill, if they depend on it."""


def snapshot(value: Any, name: str = "state") -> Any:
    """A copy of `value` that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, torch.Generator):
        return as_generator(value.get_state())
    if isinstance(value, nn.Module):
        return snapshot(dict(value.state_dict())) | {ABOUT: {"class": "Module"}}
    if isinstance(value, Stateful):
        state = attributes_of(value)
        generators = {
            key: item.get_state() for key, item in state.items() if isinstance(item, torch.Generator)
        }
        state[ABOUT] = {
            "class": type(value).__name__,
            "versions": {owner: 1 + len(steps) for owner, steps in _upgrades(value).items()},
            "optional": sorted(state.keys() ^ required_of(value).keys()),
            "generators": list(generators),
        }
        return snapshot(state | generators, name)
    if isinstance(value, dict):
        return {key: snapshot(item, f"{name}.{key}") for key, item in value.items() if _is_data(item)}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(snapshot(item, name) for item in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ValueError(
        f"cannot save {name}, a {type(value).__name__}: make it a tensor or list it in `unsaved`"
    )


def as_generator(state: Tensor) -> State:
    """A generator's `state`, marked so that it is told from a tensor wherever it lies."""
    return {ABOUT: dict(_GENERATOR), "state": state}


def is_generator(saved: Any) -> bool:
    return isinstance(saved, dict) and saved.get(ABOUT) == _GENERATOR


def upgrade(target: Stateful, state: State, versions: dict[str, int], path: str) -> State:
    """`state`, after the steps that each class of `target` has added since `versions`."""
    upgrades = _upgrades(target)
    for owner, version in versions.items():
        if version > 1 + len(upgrades.get(owner, ())):
            raise ValueError(
                f"{path} was saved by version {version} of {owner}; upgrade that class's package"
            )
    for owner, steps in upgrades.items():
        for step in steps[versions.get(owner, 1) - 1 :]:
            state = snapshot(state, path)  # The caller's stays as it is.
            try:
                step(state)
            except KeyError as error:
                raise ValueError(f"{path} lacks {error}; pass what state_dict() returned") from error
            state = snapshot(state, path)  # A step may put in objects.
    return state


def _upgrades(value: Stateful) -> dict[str, tuple[Callable[[State], None], ...]]:
    """The steps of each class that has any, bases first. A user's subclass may have its base's name."""
    classes = (cls for cls in reversed(type(value).__mro__) if vars(cls).get("state_upgrades"))
    return {"torchbandit." * is_ours(cls) + cls.__name__: vars(cls)["state_upgrades"] for cls in classes}


def attributes_of(value: Stateful) -> State:
    left_out = (*value.unsaved, "_required_kinds")
    return {key: item for key, item in vars(value).items() if key not in left_out and _is_data(item)}


def required_of(value: Stateful) -> dict[str, str]:
    """The kind of each attribute that the constructor set."""
    return vars(value).get("_required_kinds") or _kinds(value)


def _kinds(value: Stateful) -> dict[str, str]:
    return {key: kind_of(item) for key, item in attributes_of(value).items()}


def _is_data(value: Any) -> bool:
    return not callable(value) or isinstance(value, nn.Module | Stateful)


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("torchbandit.")


def kind_of(value: Any) -> str:
    """What `value` is saved as."""
    if isinstance(value, Tensor | torch.Generator) or is_generator(value):
        return "tensor"
    if isinstance(value, dict | nn.Module | Stateful):
        return "dict"
    return "number" if isinstance(value, int | float) else type(value).__name__
