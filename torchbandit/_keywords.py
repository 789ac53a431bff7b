"""Which keywords a function or a class takes, also through `**kwargs`. Needs no torch."""

import ast
import inspect
import re
import textwrap
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import takewhile
from typing import Any


@dataclass
class Keywords:
    """What a callable takes, with defaults; what it passes on by itself; whether it may take more."""

    taken: dict[str, Any] = field(default_factory=dict)
    fixed: set[str] = field(default_factory=set)
    takes_others: bool = False
    positional: list[str] = field(default_factory=list)


def keywords_of(target: Any, depth: int = 0, seen: tuple[Any, ...] = ()) -> Keywords:
    """Of a function or a class, followed through `**kwargs`. `depth` classes of its MRO are passed over."""
    if isinstance(target, partial):
        return keywords_of(target.func, seen=seen)
    function = target
    if inspect.isclass(target):
        depth = next(i for i, base in enumerate(target.__mro__) if i >= depth and "__init__" in vars(base))
        if (function := vars(target.__mro__[depth])["__init__"]) is object.__init__:
            return Keywords()
    try:
        parameters = [*inspect.signature(function).parameters.values()][inspect.isclass(target) :]
    except (TypeError, ValueError):
        return Keywords(takes_others=True)
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    own = {one.name: one.default for one in parameters if one.kind in named}
    rest = next((one.name for one in parameters if one.kind is one.VAR_KEYWORD), None)
    positional = [one.name for one in parameters if one.kind < one.VAR_POSITIONAL]
    if rest is None or function in seen:
        return Keywords(own, set(), rest is not None, positional)

    seen = (*seen, function)
    parent = keywords_of(target, depth + 1, seen) if inspect.isclass(target) else Keywords(takes_others=True)
    passed = _passed_on(inspect.unwrap(function), rest, parent, seen)
    if any(one.kind is one.VAR_POSITIONAL for one in parameters):
        positional += passed.positional
    return Keywords(passed.taken | own, passed.fixed - own.keys(), passed.takes_others, positional)


def _passed_on(function: Any, rest: str, parent: Keywords, seen: tuple[Any, ...]) -> Keywords:
    """What may go into `function`'s `**rest`. Only its source says where that leads, and with what beside."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        return replace(parent, takes_others=True)
    uses = sum(isinstance(node, ast.Name) and node.id == rest for node in ast.walk(tree))
    receivers, fixed, unpackings = [], set(), 0
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        unpacked = [ast.unparse(one.value) for one in call.keywords if one.arg is None]
        is_init = ast.unparse(call.func).endswith(".__init__")
        if rest in unpacked or (unpacked and is_init):
            unpackings += rest in unpacked
            fixed |= {one.arg for one in call.keywords if one.arg}
            if receiver := _receiver(call, function, parent, seen):
                receivers.append(receiver)
    first, *others = receivers or [parent if uses else Keywords()]
    taken = {name: one for name, one in first.taken.items() if all(name in other.taken for other in others)}
    popped = dict.fromkeys(re.findall(rf"\b{rest}\.pop\('(\w+)'", ast.unparse(tree)))
    # Any other use of the dict may take options that no signature shows.
    is_plain = uses == unpackings == len(receivers) == 1
    return Keywords(
        {name: default for name, default in taken.items() if name not in fixed} | popped,
        (fixed | first.fixed) - popped.keys(),
        first.takes_others or not is_plain,
        first.positional,
    )


def _receiver(call: ast.Call, function: Any, parent: Keywords, seen: tuple[Any, ...]) -> Keywords | None:
    """What `call` leaves open after its positional arguments; None if only running it would tell."""
    name = ast.unparse(call.func)
    callee, is_init = _named(name.removesuffix(".__init__"), function), name.endswith(".__init__")
    given = [*takewhile(lambda argument: not isinstance(argument, ast.Starred), call.args)]
    if callee is partial and given:
        callee = _named(ast.unparse(given.pop(0)), function)
    if callee is None and not is_init:
        return None
    found = parent if callee is None else keywords_of(callee, seen=seen)
    filled = found.positional[: max(0, len(given) - (is_init and callee is not None))]  # Less `self`.
    taken = {name: default for name, default in found.taken.items() if name not in filled}
    return Keywords(taken, found.fixed | {*filled}, found.takes_others, found.positional[len(filled) :])


def _named(dotted: str, function: Any) -> Any:
    """What a global name in `function` stands for, or None."""
    first, *attributes = dotted.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), attributes, function.__globals__.get(first))
