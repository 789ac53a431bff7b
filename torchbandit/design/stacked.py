"""A base for records that hold `n` problems at once."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, Self

from torch import Tensor


class Stacked:
    """For dataclasses whose tensors all lead with the problems' axis: `record[rows]` selects problems."""

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda values: values[rows])

    def map(self: Any, function: Callable[[Tensor], Tensor]) -> Any:
        """The record with `function` applied to each of its `tensors`, in their order."""
        parts = self._parts().items()
        changed = {
            name: function(one) if isinstance(one, Tensor) else one.map(function) for name, one in parts
        }
        return replace(self, **changed)

    def tensors(self) -> Iterator[Tensor]:
        for item in self._parts().values():
            yield from [item] if isinstance(item, Tensor) else item.tensors()

    def _parts(self: Any) -> dict[str, "Tensor | Stacked"]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: item for name, item in values.items() if isinstance(item, Tensor | Stacked)}
