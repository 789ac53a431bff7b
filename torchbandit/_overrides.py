"""Tell whether a short cut past some methods is safe: it is not where a user has replaced one."""

from collections.abc import Iterable


def inherits(instance: object, kind: type, names: Iterable[str]) -> bool:
    """Whether `instance` has each of these methods just as the class `kind` does."""
    return all(
        name not in vars(instance) and getattr(type(instance), name, None) is getattr(kind, name)
        for name in names
    )
