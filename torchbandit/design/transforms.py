"""What a design allows under `torch.func` and autograd: first derivatives, in reverse mode."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.autograd import Function, forward_ad

from torchbandit.design.stacked import Stacked

Record = TypeVar("Record", bound=Stacked)
Answer = TypeVar("Answer")

_NO_VMAP = "a design cannot run under vmap; give its arguments a leading runs axis instead"
_NO_FORWARD_MODE = (
    "a design has no forward-mode derivatives (jvp, jacfwd, hessian); "
    "take first derivatives with backward, torch.func.grad or jacrev"
)
_NO_SECOND = "a design has first derivatives only; for second ones, take finite differences of its gradient"


def refuse_other_modes(*arguments: Any) -> None:
    """Raise if `vmap` or forward mode follows any of the `arguments`."""
    tensors = [item for item in arguments if isinstance(item, Tensor)]
    if _is_transformed():
        _Unwrapped.apply(lambda _: None, *tensors)
    elif any(forward_ad.unpack_dual(item).tangent is not None for item in tensors):
        raise ValueError(_NO_FORWARD_MODE)


def _is_transformed() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def untransformed(function: Callable[[Record], Answer], record: Record) -> Answer:
    """`function(record)` without gradients and outside any transform, where it may use autograd itself."""
    if not _is_transformed():
        with torch.no_grad():
            return function(record)
    answers = []

    def call(tensors: tuple[Tensor, ...]) -> None:
        plain = iter(tensors)
        answers.append(function(record.map(lambda _: next(plain).detach())))

    _Unwrapped.apply(call, *record.tensors())
    return answers[0]


def first_order(values: Tensor) -> Tensor:
    """`values`, whose gradient raises when it is differentiated in turn."""
    return _FirstOrder.apply(values)  # type: ignore[no-any-return]


class _ReverseOnly(Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def vmap(*_: Any) -> NoReturn:
        raise ValueError(_NO_VMAP)

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        raise ValueError(_NO_FORWARD_MODE)


class _Unwrapped(_ReverseOnly):
    """Torch suspends its transforms for a `forward`, and hands it plain tensors."""

    @staticmethod
    def forward(call: Callable[[tuple[Tensor, ...]], None], *tensors: Tensor) -> Tensor:
        call(tensors)
        return torch.zeros((), device="cpu")


class _FirstOrder(_ReverseOnly):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        # Any second derivative passes through the slope, and so through the trap on its way to the inputs.
        return slope + _Trap.apply(*ctx.saved_tensors) if torch.is_grad_enabled() else slope


class _Trap(_ReverseOnly):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise ValueError(_NO_SECOND)
