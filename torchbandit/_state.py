"""Save an object's attributes as tensors and plain values, and restore them strictly."""

import zlib
from collections.abc import Callable, Collection
from contextlib import ExitStack
from copy import copy, deepcopy
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

State = dict[str, Any]
# The key under which a saved object describes itself. Format 1 has none.
_ABOUT = "__about__"
_GENERATOR_BYTES = (5056, 16)  # On the CPU and on CUDA.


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
        return value.get_state()
    if isinstance(value, nn.Module):
        return snapshot(dict(value.state_dict())) | {_ABOUT: {"class": "Module"}}
    if isinstance(value, Stateful):
        state = _attributes(value)
        state[_ABOUT] = {
            "class": type(value).__name__,
            "versions": {owner: 1 + len(steps) for owner, steps in _upgrades(value).items()},
            "optional": sorted(state.keys() ^ _required(value).keys()),
            "generators": [key for key, item in state.items() if isinstance(item, torch.Generator)],
        }
        return snapshot(state, name)
    if isinstance(value, dict):
        return {key: snapshot(item, f"{name}.{key}") for key, item in value.items() if _is_data(item)}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(snapshot(item, name) for item in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ValueError(
        f"cannot save {name}, a {type(value).__name__}: make it a tensor or list it in `unsaved`"
    )


def contents(saved: Any, path: str = "state") -> dict[str, str]:
    """The form of every entry of a snapshot, by its path."""
    found = {path: _form(saved)}
    if isinstance(saved, dict | list | tuple):
        for key, item in saved.items() if isinstance(saved, dict) else enumerate(saved):
            found |= contents(item, f"{path}.{key}")
    return found


def check_keys(found: Any, expected: Collection[str], path: str, optional: Collection[str] = ()) -> None:
    """Refuse `found` unless it is a dict with the `expected` keys, give or take `optional` ones."""
    _check_form(path, _kind(found), "dict")
    faults = {
        "lacks": [key for key in expected if key not in found and key not in optional],
        "has the unknown": [key for key in found if key not in expected and key not in optional],
    }
    said = [f"{fault} {', '.join(map(repr, keys[:5]))}" for fault, keys in faults.items() if keys]
    if said:
        raise ValueError(
            f"{path} {' and '.join(said)}; pass what state_dict() returned, "
            "and if a class has changed since, add a step to its state_upgrades"
        )


def restore(target: Stateful, saved: Any, device: torch.device, listed: dict[str, str] | None) -> None:
    """Fill `target` in place, or raise and leave it as it was. `listed` is `contents` at saving, if known."""
    if listed is not None:
        _check_form("contents", _kind(listed), "dict")
        found = contents(saved)
        for path, form in listed.items():
            _check_form(path, found.get(path, form), form)
        check_keys(found, listed, "the saved policy")
    _check_form("state", _kind(saved), "dict")
    with ExitStack() as undo:
        _Loader(device, listed is None, undo).fill(target, saved, "state", strict=True)
        undo.pop_all()


@dataclass
class _Loader:
    """Restores in place, since unsaved attributes such as optimisers may refer to the objects.

    Where `strict`, kinds and shapes must be the current ones. Those of a user's class may change as it runs.
    """

    device: torch.device
    is_format_1: bool
    undo: ExitStack

    def value(self, current: Any, saved: Any, path: str, strict: bool) -> Any:
        if isinstance(saved, Tensor):
            if isinstance(current, torch.Generator):
                self.undo.callback(current.set_state, current.get_state())
                return _resume_generator(current, saved.cpu(), path)
            if strict and isinstance(current, Tensor):
                _check_form(path, _form(saved), _form(current))
            return saved.to(self.device, copy=True)
        if isinstance(saved, list | tuple):
            known = current if isinstance(current, list | tuple) else []
            if len(known) != len(saved):
                if any(isinstance(item, nn.Module | Stateful) and not _is_record(item) for item in known):
                    _check_form(path, f"list of {len(saved)}", f"list of {len(known)}")
                known = [None] * len(saved)
            return type(saved)(
                self.value(known[n], saved[n], f"{path}.{n}", strict) for n in range(len(saved))
            )
        if not isinstance(saved, dict):
            return saved
        if isinstance(current, nn.Module):
            return self.module(current, saved, path)
        if isinstance(current, Stateful) and not _is_record(current):
            return self.fill(current, saved, path, strict)
        if (record := self.record(current, saved, path)) is not None:
            return self.fill(record, saved, path, strict)
        entries = current if isinstance(current, dict) else {}
        return {
            key: self.value(entries.get(key), item, f"{path}.{key}", False) for key, item in saved.items()
        }

    def fill(self, target: Stateful, saved: State, path: str, strict: bool) -> Stateful:
        name, is_ours, required = type(target).__name__, _is_ours(type(target)), _required(target)
        state, strict = dict(saved), strict and is_ours
        # Format 1 does not say which attributes were set late. Only users' classes have such.
        about = state.pop(_ABOUT, {"optional": () if is_ours else state.keys() - required.keys()})
        _check_form(path, about.get("class", name), name)
        upgraded = _upgraded(target, state, about.get("versions", {}), path)
        renamed = () if is_ours else upgraded.keys() - state.keys()
        check_keys(upgraded, required, path, {*about["optional"], *renamed})
        for key, kind in required.items() if strict else ():
            is_unset_option = upgraded.get(key) is None and kind not in ("tensor", "dict")
            if key in upgraded and kind != "NoneType" and not is_unset_option:
                _check_form(f"{path}.{key}", _kind(upgraded[key]), kind)

        attributes = vars(target)
        self.undo.callback(attributes.update, dict(attributes))
        self.undo.callback(attributes.clear)
        target._prepare_for(upgraded)
        for key in _attributes(target).keys() - upgraded.keys() - required.keys():
            del attributes[key]
        for key, item in upgraded.items():
            current = attributes.get(key)
            if current is None and key in about.get("generators", ()):
                current = torch.Generator(self.device)
            attributes[key] = self.value(current, item, f"{path}.{key}", strict)
        return target

    def module(self, module: nn.Module, saved: State, path: str) -> nn.Module:
        self.undo.callback(module.load_state_dict, deepcopy(module.state_dict()))
        try:
            module.load_state_dict({key: item for key, item in saved.items() if key != _ABOUT})
        except RuntimeError as error:
            cause = " ".join(str(error).split("\n")[1:3]).replace("\t", "").strip(". ")
            raise ValueError(f"{path} was saved with another network; pass that one. {cause}") from error
        return module

    def record(self, current: Any, saved: State, path: str) -> Stateful | None:
        """A new dataclass, such as `Totals`, to hold `saved`; None if that is a plain dict."""
        name = saved.get(_ABOUT, {}).get("class")
        if isinstance(current, Stateful) and (name or self.is_format_1):
            return copy(current)  # Two attributes may share one.
        for cls in Stateful.__subclasses__():
            if is_dataclass(cls):
                blank = dict.fromkeys(field.name for field in fields(cls))
                if name == cls.__name__ or (self.is_format_1 and saved.keys() == blank.keys()):
                    return cls(**blank)
        if name:
            raise ValueError(
                f"cannot rebuild {path}, a {name}: create it in __init__ or list it in `unsaved`"
            )
        return None


def _upgraded(target: Stateful, state: State, versions: dict[str, int], path: str) -> State:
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


def _resume_generator(generator: torch.Generator, saved: Tensor, path: str) -> torch.Generator:
    """The CPU and CUDA draw by different algorithms, so a state from the other one becomes a seed."""
    _check_form(path, _form(saved), "bytes")
    if len(saved) != len(generator.get_state()) and len(saved) in _GENERATOR_BYTES:
        return generator.manual_seed(zlib.crc32(saved.numpy().tobytes()))
    try:
        return generator.set_state(saved)
    except RuntimeError as error:
        raise ValueError(f"{path} is no generator's state; pass what state_dict() returned") from error


def _upgrades(value: Stateful) -> dict[str, tuple[Callable[[State], None], ...]]:
    """The steps of each class that has any, bases first. A user's subclass may have its base's name."""
    classes = (cls for cls in reversed(type(value).__mro__) if vars(cls).get("state_upgrades"))
    return {"torchbandit." * _is_ours(cls) + cls.__name__: vars(cls)["state_upgrades"] for cls in classes}


def _attributes(value: Stateful) -> State:
    left_out = (*value.unsaved, "_required_kinds")
    return {key: item for key, item in vars(value).items() if key not in left_out and _is_data(item)}


def _required(value: Stateful) -> dict[str, str]:
    """The kind of each attribute that the constructor set."""
    return vars(value).get("_required_kinds") or _kinds(value)


def _kinds(value: Stateful) -> dict[str, str]:
    return {key: _kind(item) for key, item in _attributes(value).items()}


def _is_data(value: Any) -> bool:
    return not callable(value) or isinstance(value, nn.Module | Stateful)


def _is_record(value: Any) -> bool:
    return is_dataclass(value) and _is_ours(type(value))


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("torchbandit.")


def _kind(value: Any) -> str:
    """What `value` is saved as."""
    if isinstance(value, Tensor | torch.Generator):
        return "tensor"
    if isinstance(value, dict | nn.Module | Stateful):
        return "dict"
    return "number" if isinstance(value, int | float) else type(value).__name__


def _form(saved: Any) -> str:
    """The kind, with a tensor's dtype and shape. The length of a generator's bytes depends on the device."""
    if not isinstance(saved, Tensor):
        return _kind(saved)
    return "bytes" if (saved.dtype, saved.ndim) == (torch.uint8, 1) else f"{saved.dtype} {[*saved.shape]}"


def _check_form(path: str, found: str, expected: str) -> None:
    if found != expected:
        raise ValueError(f"{path} holds {found}, not {expected}; pass a state that this kind of policy saved")
