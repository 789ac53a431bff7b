"""Put a saved state back into an object: strictly, and all or nothing."""

import zlib
from collections.abc import Callable, Collection
from contextlib import ExitStack
from copy import copy, deepcopy
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchbandit._options import whole
from torchbandit._state import (
    ABOUT,
    State,
    Stateful,
    as_generator,
    attributes_of,
    is_generator,
    is_ours,
    kind_of,
    required_of,
    snapshot,
    upgrade,
)

STATE_FORMAT = 2
_GENERATOR_BYTES = (5056, 16)  # On the CPU and on CUDA.


def saved_policy(policy: Stateful, kind: str, arms: State, extra: State | None = None) -> State:
    """A policy's `state_dict()`. `arms` tells what it plays on, and `extra` holds what it rebuilds itself."""
    saved = {"format": STATE_FORMAT, "policy": kind, "arms": arms, "state": snapshot(policy, kind)}
    listed = contents(saved["state"])
    if extra is not None:
        saved["extra"] = snapshot(extra)
        saved["extra_contents"] = contents(saved["extra"])
    return saved | {"contents": listed}


def load_policy(
    policy: Stateful,
    kind: str,
    saved: Any,
    device: torch.device,
    prepare: Callable[[Any, State], None],
    *,
    has_extra: bool = False,
) -> None:
    """Undo `saved_policy`. `prepare` gets `arms` and `extra` before anything changes, and may raise."""
    if not isinstance(saved, dict):
        raise ValueError("this is not a saved policy; pass what state_dict() returned")
    if (version := whole("the saved format", saved.get("format", 1))) > STATE_FORMAT:
        raise ValueError(f"this policy was saved in format {version}; upgrade torchbandit")
    if saved.get("policy", kind) != kind:
        raise ValueError(f"this state belongs to a {saved['policy']}; load it into one")
    keys = ["format", "policy", "arms", "state", *["contents"] * (version > 1)]
    check_keys(saved, keys + ["extra", "extra_contents"] * has_extra, "the saved policy")
    if has_extra:
        check_contents(saved["extra"], saved["extra_contents"])
    prepare(saved["arms"], saved.get("extra", {}))
    if version > 1:
        check_contents(saved["state"], saved["contents"])
    restore(policy, saved["state"], device, is_format_1=version == 1)


def contents(saved: Any, path: str = "state") -> dict[str, str]:
    """The form of every entry of a snapshot, by its path."""
    found = {path: _form(saved)}
    if isinstance(saved, dict | list | tuple):
        for key, item in saved.items() if isinstance(saved, dict) else enumerate(saved):
            found |= contents(item, f"{path}.{key}")
    return found


def check_keys(found: Any, expected: Collection[str], path: str, optional: Collection[str] = ()) -> None:
    """Refuse `found` unless it is a dict with the `expected` keys, give or take `optional` ones."""
    _check_form(path, kind_of(found), "dict")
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


def check_contents(saved: Any, listed: Any) -> None:
    """Refuse `saved` unless it is as `contents` `listed` it at saving."""
    _check_form("contents", kind_of(listed), "dict")
    found = contents(saved)
    for path, form in listed.items():
        _check_form(path, found.get(path, form), form)
    check_keys(found, listed, "the saved policy")


def restore(target: Stateful, saved: Any, device: torch.device, *, is_format_1: bool) -> None:
    """Fill `target` in place, or raise and leave it as it was."""
    _check_form("state", kind_of(saved), "dict")
    with ExitStack() as undo:
        _Loader(device, is_format_1, undo).fill(target, saved, "state", strict=True)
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
        if is_generator(saved):
            current = current if isinstance(current, torch.Generator) else torch.Generator(self.device)
            saved = saved["state"]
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
        name, ours, required = type(target).__name__, is_ours(type(target)), required_of(target)
        state, strict = dict(saved), strict and ours
        # Format 1 does not say which attributes were set late. Only users' classes have such.
        about = state.pop(ABOUT, {"optional": () if ours else state.keys() - required.keys()})
        _check_form(path, about.get("class", name), name)
        for key in state.keys() & about.get("generators", ()):
            state[key] = as_generator(state[key])  # Before the steps, which may rename it.
        upgraded = upgrade(target, state, about.get("versions", {}), path)
        renamed = () if ours else upgraded.keys() - state.keys()
        check_keys(upgraded, required, path, {*about["optional"], *renamed})
        for key, kind in required.items() if strict else ():
            is_unset_option = upgraded.get(key) is None and kind not in ("tensor", "dict")
            if key in upgraded and kind != "NoneType" and not is_unset_option:
                _check_form(f"{path}.{key}", kind_of(upgraded[key]), kind)

        attributes = vars(target)
        self.undo.callback(attributes.update, dict(attributes))
        self.undo.callback(attributes.clear)
        target._prepare_for(upgraded)
        for key in attributes_of(target).keys() - upgraded.keys() - required.keys():
            del attributes[key]
        for key, item in upgraded.items():
            attributes[key] = self.value(attributes.get(key), item, f"{path}.{key}", strict)
        return target

    def module(self, module: nn.Module, saved: State, path: str) -> nn.Module:
        self.undo.callback(module.load_state_dict, deepcopy(module.state_dict()))
        try:
            module.load_state_dict({key: item for key, item in saved.items() if key != ABOUT})
        except RuntimeError as error:
            cause = " ".join(str(error).split("\n")[1:3]).replace("\t", "").strip(". ")
            raise ValueError(f"{path} was saved with another network; pass that one. {cause}") from error
        return module

    def record(self, current: Any, saved: State, path: str) -> Stateful | None:
        """A new dataclass, such as `Totals`, to hold `saved`; None if that is a plain dict."""
        name = saved.get(ABOUT, {}).get("class")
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


def _resume_generator(generator: torch.Generator, saved: Tensor, path: str) -> torch.Generator:
    """The CPU and CUDA draw by different algorithms, so a state from the other one becomes a seed."""
    _check_form(path, _form(saved), "bytes")
    if len(saved) != len(generator.get_state()) and len(saved) in _GENERATOR_BYTES:
        return generator.manual_seed(zlib.crc32(saved.numpy().tobytes()))
    try:
        return generator.set_state(saved)
    except RuntimeError as error:
        raise ValueError(f"{path} is no generator's state; pass what state_dict() returned") from error


def _is_record(value: Any) -> bool:
    return is_dataclass(value) and is_ours(type(value))


def _form(saved: Any) -> str:
    """The kind, with a tensor's dtype and shape. The length of a generator's bytes depends on the device."""
    if not isinstance(saved, Tensor):
        return kind_of(saved)
    return "bytes" if (saved.dtype, saved.ndim) == (torch.uint8, 1) else f"{saved.dtype} {[*saved.shape]}"


def _check_form(path: str, found: str, expected: str) -> None:
    if found != expected:
        raise ValueError(f"{path} holds {found}, not {expected}; pass a state that this kind of policy saved")
