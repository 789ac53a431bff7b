"""The public surface: names, arguments, configuration keys and flags.

`python -m tests.surface` rewrites docs/reference.md and adds what is new to tests/released.txt.
"""

import argparse
import inspect
import re
from contextlib import suppress
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

from omegaconf import OmegaConf

import torchbandit as tb
from experiments.build import flattened
from tests.support import ROOT

RELEASED = Path(__file__).with_name("released.txt")
REFERENCE = ROOT / "docs" / "reference.md"
PACKAGES = ("", ".design", ".policies", ".planners", ".contextual", ".models", ".envs", ".tracking", ".study")
COMMANDS = (
    "torchbandit.cli",
    *(
        f"experiments.{name}"
        for name in (
            "compare",
            "paper",
            "planners",
            "guarantee",
            "neural",
            "contexts",
            "replay",
            "trust",
            "bench",
        )
    ),
)

INTRODUCTION = """# Reference

Everything on this page is public and keeps working in later releases. Any other name is private, including
the modules behind these names and the Python in `experiments/`. `help(name)` gives shapes and the meaning of
each argument, and `--help` that of each flag. An environment's `**common` are the keywords of
`from_instances`, or for [contexts](contexts.md#environments) also `per_arm` and `availability`; a contextual
policy's are those of `tb.contextual.Policy`; and `**reading` are `sheet`, `header_row`, `decimal` and
`encoding`. `python -m tests.surface` writes this page.

Given arms with a runs axis, the neural policies, a `SingleRunPolicy`, and `OnFeatures` with a map that is
refitted return a plain `Policy`. Its `members[run]` is that run's instance of the class that you called.
"""


def public_objects():
    """Each package, name and object, and whether that object came up before."""
    seen = set()
    for package in PACKAGES:
        module = import_module(f"torchbandit{package}")
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield package, name, item, item in seen
                seen.add(item)


def parameters(item):
    function = item.__init__ if inspect.isclass(item) else getattr(item, "__func__", item)
    found = inspect.signature(function).parameters.values() if inspect.isfunction(function) else []
    return [
        one.replace(annotation=one.empty)
        for one in found
        if one.name not in ("self", "cls") and one.name[0] != "_"
    ]


def members(item):
    """Public methods, properties and fields that a class adds to its public bases."""
    if not inspect.isclass(item) or (
        issubclass(item, (tb.policies.Policy, tb.contextual.Policy)) and not inspect.isabstract(item)
    ):
        return {}  # An algorithm offers the protocol and nothing more.
    bases = [other for _, _, other, _ in public_objects() if other is not item and other in item.__mro__]
    ours = [base for base in reversed(item.__mro__) if base.__module__.startswith("torchbandit")]
    found = dict.fromkeys(field.name for field in fields(item)) if is_dataclass(item) else {}
    found |= {name: getattr(item, name) for base in ours for name in vars(base)}
    documented = re.findall(
        r"^    (\w+(?:, \w+)*):",
        (inspect.getdoc(item) or "").partition("Attributes")[2],
        re.M,
    )
    found = dict.fromkeys(name for names in documented for name in names.split(", ")) | found
    inherited = {name for base in bases for name in members(base)}
    inherited |= (
        set() if item in (tb.policies.Policy, tb.models.FeatureMap) else {"unsaved", "state_upgrades"}
    )
    return {name: one for name, one in found.items() if not name.startswith("_") and name not in inherited}


def config_keys():
    """Each file's keys and defaults, by the word that selects it."""
    conf = ROOT / "conf"
    for path in [conf / "config.yaml", conf / "train.yaml", *sorted(conf.glob("*/**/*.yaml"))]:
        keys = flattened(OmegaConf.to_container(OmegaConf.load(path)))
        group = path.parent.relative_to(conf).as_posix()
        hidden = re.compile(r"defaults$|hydra\.|.*_target_$")
        word = f"{group}={path.stem}" if group != "." else "(root)" if path.stem == "config" else "(train)"
        yield word, {key: value for key, value in keys.items() if not hidden.match(key)}


def flags():
    """Each command's arguments, read from the parser that its `main` builds."""

    def walk(parser):
        own = [action for action in parser._actions if action.dest != "help"]
        nested = [action for action in own if isinstance(action, argparse._SubParsersAction)]
        yield parser.prog, [action for action in own if action not in nested]
        for action in nested:
            for child in action.choices.values():
                yield from walk(child)

    for name in COMMANDS:
        with (
            patch.object(
                argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
            ) as parse,
            suppress(SystemExit),
        ):
            import_module(name).main([])
        yield from walk(parse.call_args.args[0])


def surface():
    """One line for each thing that a program can rely on."""

    def arguments(owner, item):
        for place, one in enumerate(parameters(item)):
            position = f" at {place}" if one.kind is one.POSITIONAL_OR_KEYWORD else ""
            yield f"{owner}({one.name}{position})"
            if one.default is not one.empty:
                yield f"{owner}({one.name} is optional)"

    lines = []
    for package, name, item, _ in public_objects():
        lines += [owner := f"tb{package}.{name}", *arguments(owner, item)]
        for member, value in members(item).items():
            lines += [
                f"{owner}.{member}",
                *(arguments(f"{owner}.{member}", value) if callable(value) else ()),
            ]
    for word, keys in config_keys():
        lines += [f"conf {word}", *(f"conf {word} {key}" for key in keys)]
    for command, actions in flags():
        lines += [command, *(f"{command} {flag}" for action in actions for flag in action.option_strings)]
    return set(lines)


def reference():
    def call(name, item):
        return re.sub(r"<class '.*?(\w+)'>", r"\1", f"`{name}{inspect.Signature(parameters(item))}`")

    def summary(item):
        return " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split()).replace("|", r"\|")

    lines, current = [INTRODUCTION.rstrip()], None
    for package, name, item, repeated in public_objects():
        if package != current:
            lines += ["", f"## `tb{(current := package)}`", "", "| name | what it is |", "|---|---|"]
        if repeated:
            lines.append(f"| `{name}` | The same as `tb.{name}`. |")
            continue
        listed = [call(key, one) if callable(one) else f"`{key}`" for key, one in members(item).items()]
        has = f" Has {', '.join(listed)}." if listed else ""
        shown = f"`{name}`" if is_dataclass(item) or not parameters(item) else call(name, item)
        lines.append(f"| {shown} | {summary(item)}{has} |")
    lines += ["", "## Configuration keys", "", "| file | keys and defaults |", "|---|---|"]
    for word, keys in config_keys():
        shown = {key: OmegaConf.to_yaml({"": value}).partition(":")[2].split() for key, value in keys.items()}
        shown = {
            key: keys[key] if isinstance(keys[key], list) else words[0].strip("'")
            for key, words in shown.items()
        }
        lines.append(f"| `{word}` | {', '.join(f'`{key}={value}`' for key, value in shown.items())} |")
    lines += ["", "## Commands", "", "| command | arguments |", "|---|---|"]
    for command, actions in flags():
        words = [
            "/".join(action.option_strings) or action.metavar or action.dest.upper() for action in actions
        ]
        lines.append(f"| `{command}` | {', '.join(f'`{word}`' for word in words)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    released = set(RELEASED.read_text().splitlines()) if RELEASED.exists() else set()
    RELEASED.write_text("\n".join(sorted(released | surface())) + "\n")
    REFERENCE.write_text(reference(), encoding="utf-8")
