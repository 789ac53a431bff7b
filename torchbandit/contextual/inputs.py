"""Check contexts and logs. Each error says where the bad entry is."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from torchbandit._tensors import as_real, as_values, reject

if TYPE_CHECKING:
    from torchbandit.contextual.encoding import CodedRows, Encoding

# Checked, and still in their compact form: `take` gives some rows in float64.
Contexts: TypeAlias = "Tensor | CodedRows"


@dataclass(frozen=True)
class Rows:
    """What models learn from: `inputs` `[n, dim]`, `actions` `[n]` and `rewards` `[n]`.

    Where each arm has its own features, `inputs` are those of the arm that was played.
    """

    inputs: Tensor
    actions: Tensor
    rewards: Tensor
    per_arm: bool

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, index: Tensor | slice) -> "Rows":
        return Rows(self.inputs[index], self.actions[index], self.rewards[index], self.per_arm)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.inputs, part.actions, part.rewards) for part in parts), strict=True)
        inputs, actions, rewards = map(torch.cat, columns)
        return cls(inputs, actions, rewards, parts[0].per_arm)

    @property
    def heads(self) -> Tensor:
        """Which output of a model each row trains, `[n]`. Arms with their own features share one."""
        return torch.zeros_like(self.actions) if self.per_arm else self.actions


def is_frame(contexts: Any) -> bool:
    return "pandas" in sys.modules and isinstance(contexts, sys.modules["pandas"].DataFrame)


def as_contexts(
    contexts: Any, num_arms: int, dim: int, *, per_arm: bool | None, encoding: "Encoding | None"
) -> Contexts:
    """`[n, dim]` or `[n, K, dim]`; either, if `per_arm` is None."""
    if is_frame(contexts) and encoding is not None:
        checked: Contexts = encoding._read(contexts)
    else:
        checked = as_real("contexts", contexts).detach()
    shapes = [shape for form, shape in ((False, (dim,)), (True, (num_arms, dim))) if per_arm in (None, form)]
    if tuple(checked.shape[1:]) not in shapes:
        wanted = " or ".join(f"[n, {', '.join(map(str, shape))}]" for shape in shapes)
        raise ValueError(f"contexts must have shape {wanted}, not {[*checked.shape]}")
    return checked


def take(contexts: Contexts, rows: slice, device: torch.device) -> Tensor:
    return torch.as_tensor(contexts[rows], dtype=torch.float64, device=device)


def as_available(available: Any, count: int, num_arms: int, device: torch.device) -> Tensor:
    """`[n, K]` bool, with at least one arm in each row. None is all arms."""
    if available is None:
        return torch.ones(1, num_arms, dtype=torch.bool, device=device).expand(count, -1)
    given = as_real("available", available, device)
    if given.shape != (count, num_arms):
        raise ValueError(f"available must have shape {[count, num_arms]}, not {[*given.shape]}")
    reject("available", given, (given != 0) & (given != 1), "must be true or false")
    if not (some := given.bool().any(-1)).all():
        raise ValueError(f"available[{int((~some).nonzero()[0])}] has no arm, but every round needs one")
    return given.bool()


def as_log(
    contexts: Contexts,
    actions: Any,
    rewards: Any,
    chances: Any,
    available: Tensor,
    encoding: "Encoding | None",
) -> tuple[Rows, Tensor]:
    """The rows and their chances `[n]`, as copies on the device of `available` `[n, K]`."""
    (count, num_arms), device = available.shape, available.device
    if not count:
        raise ValueError("contexts has no rows, but a log needs at least one")
    if encoding is not None:
        actions = encoding._positions(actions)
    actions, rewards, chances = (
        as_values(name, values, (count,), device).detach().clone()
        for name, values in (("actions", actions), ("rewards", rewards), ("chances", chances))
    )
    unknown = (actions < 0) | (actions >= num_arms) | (actions != actions.round())
    reject("actions", actions, unknown, f"must be an arm from 0 to {num_arms - 1}")
    reject("chances", chances, (chances <= 0) | (chances > 1), "must be above 0 and at most 1")
    actions = actions.long()
    reject("actions", actions, ~played(available, actions), "that arm was not available in that round")
    if isinstance(contexts, Tensor) and contexts.ndim == 3:
        inputs = played(contexts, actions.to(contexts.device)).to(device, torch.float64)
        return Rows(inputs, actions, rewards, per_arm=True), chances
    return Rows(take(contexts, slice(None), device).clone(), actions, rewards, per_arm=False), chances


def played(values: Tensor, actions: Tensor) -> Tensor:
    """Each row's entry `[n, ...]` of `values` `[n, K, ...]`, for `actions` `[n]`."""
    return values[torch.arange(len(actions), device=actions.device), actions]
