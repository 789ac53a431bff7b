"""What made a result beside its configuration: the code, the input files and the instances."""

import ast
import hashlib
import json
import os
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import PackageNotFoundError, distribution
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torchbandit as tb
from experiments import build

if TYPE_CHECKING:
    from torchbandit.policies.learned.checkpoint import Trained

# The import contract keeps these parts of the library out of every simulation.
_BYSTANDERS = ("study", "tracking", "cli.py")
_SECTIONS = ("policy", "features", "network", "env")


def provenance(config: Mapping[str, Any], env: build.AnyEnvironment) -> dict[str, Any]:
    """The entries `code`, `inputs` and `instances` of a summary."""
    sections = {name: build.flattened(config[name], f"{name}.") for name in _SECTIONS if config.get(name)}
    targets = {
        name: [value for key, value in options.items() if key.endswith("._target_")]
        for name, options in sections.items()
    }
    if trained := trained_of(config["policy"]):
        targets["policy"] += [recipe["_target_"] for recipe in trained.recipes()]
    modules = {name: _own_modules(found) for name, found in targets.items()}
    code = {"commit": _our_commit(), "torchbandit": _library_hash(), "own_commit": _commit(Path.cwd())}
    options = {key: value for options in sections.values() for key, value in options.items()}
    return {
        "code": code | {"modules": {name: found for name, found in modules.items() if found}},
        "inputs": {key: file_hash(value) for key, value in options.items() if names_file(key, value)},
        "instances": _instances_hash(env),
    }


def trained_of(policy: Any) -> "Trained | None":
    """The checkpoint that the options of `policy=learned` name."""
    if not (policy.get("checkpoint") and policy["_target_"] == "torchbandit.policies.Learned"):
        return None
    from torchbandit.policies.learned.checkpoint import read_checkpoint

    return read_checkpoint(policy["checkpoint"])


def names_file(key: str, value: Any) -> bool:
    """Whether an option stands for a file that exists. A plain word such as "gaussian" never does."""
    if not isinstance(value, str) or key.endswith("_target_"):
        return False
    # Unlike Path.is_file, this takes any text, however long.
    return (key.endswith(("path", "checkpoint")) or "." in value) and os.path.isfile(value)  # noqa: PTH113


def file_hash(path: str) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def library_sources() -> list[Path]:
    """Our files that a simulation depends on. A stub says what a public name stands for."""
    library = Path(tb.__file__).parent
    sources = [*library.rglob("*.py"), *library.rglob("*.pyi")]
    files = [path for path in sources if path.relative_to(library).parts[0] not in _BYSTANDERS]
    return [path for path in (*files, Path(build.__file__)) if path.is_file()]


@cache
def _library_hash() -> str:
    texts = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in library_sources())
    return _short_hash(b"\0".join(texts))


def _own_modules(targets: list[str]) -> dict[str, str]:
    """A hash of each module that `targets` lie in, and of those that these import, less libraries."""
    packages = {target.replace(":", ".").partition(".")[0] for target in targets}
    waiting, found = [target.replace(":", ".") for target in targets], {}
    while waiting:
        for spec in _specs(waiting.pop()):
            if spec.name not in found and _is_own(spec, packages):
                found[spec.name], imports = _read_module(spec.origin, spec.parent, sys.modules.get(spec.name))
                waiting += imports
    return dict(sorted(found.items()))


def _specs(dotted: str) -> Iterator[ModuleSpec]:
    """The packages and the module along a dotted name, found without importing them."""
    name, *parts = dotted.split(".")
    spec = None
    with suppress(ImportError, ValueError):
        spec = find_spec(name) if name != "torchbandit" else None
    while spec:
        yield spec
        if not (parts and spec.submodule_search_locations):
            return
        name = f"{name}.{(last := parts.pop(0))}"
        # By its last name alone, since a namespace package would look for its parent in sys.modules.
        if spec := PathFinder.find_spec(last, [*spec.submodule_search_locations]):
            spec.name = name


def _is_own(spec: ModuleSpec, packages: set[str]) -> bool:
    """The package that a target names counts even if it is installed, unless it is torch."""
    if not (spec.origin or "").endswith(".py"):
        return False
    path, package = Path(str(spec.origin)), spec.name.partition(".")[0]
    is_installed = bool({"site-packages", "dist-packages"} & {*path.parts})
    if is_installed:
        return package in packages - {"torch"}
    return not path.is_relative_to(sysconfig.get_path("stdlib"))


@cache
def _read_module(path: str, package: str, loaded: ModuleType | None) -> tuple[str, list[str]]:
    """Its hash, without comments and layout, and what it imports.

    Read once for each `loaded` module, since later jobs of a sweep run that even if the file is edited.
    """
    source = Path(path).read_bytes()
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return _short_hash(source), []
    imports = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [one.name for one in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = resolve_name("." * node.level + (node.module or ""), package)
                imports += [f"{module}.{one.name}" for one in node.names]
    return _short_hash(ast.unparse(tree).encode()), imports


def _instances_hash(env: build.AnyEnvironment) -> str | None:
    """Of the first instance, if runs have their own: it shows an environment that ignores the seed."""
    if not isinstance(env, tb.envs.Environment) or env.means.ndim < 2 or (env.means == env.means[0]).all():
        return None
    return _short_hash(env.means[0].cpu().numpy().tobytes())


@cache
def _our_commit() -> str | None:
    """Of the checkout, or the one that pip installed from a git URL."""
    root = Path(tb.__file__).resolve().parents[1]
    if (root / ".git").exists():
        return _commit(root)
    with suppress(PackageNotFoundError, ValueError, KeyError):
        return json.loads(distribution("torchbandit").read_text("direct_url.json") or "")["vcs_info"][
            "commit_id"
        ]
    return None


def _commit(folder: Path) -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        words = ["git", "rev-parse", "--verify", "HEAD"]
        return subprocess.run(
            words, cwd=folder, capture_output=True, text=True, timeout=10, check=True
        ).stdout.strip()
    return None


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
