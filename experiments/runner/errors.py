"""Say in one line what was wrong with a command under Hydra."""

import re
from collections.abc import Sequence
from pathlib import Path
from traceback import walk_tb

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from experiments.build import CONF, configure, users_conf
from torchbandit._options import suggest

CONTEXTS_REFUSED = "a planner needs fixed arms, and this env has contexts; choose another env="


def explain(error: BaseException, words: Sequence[str], root: str = "config") -> str | None:
    """The line for `error`, given the command's `words`; None for a fault that deserves a traceback."""
    text = " ".join(str(error).split())
    if _passed_through_users_code(error) and not _is_refused_option(error):
        return None
    if isinstance(error, InstantiationException) and error.__cause__:
        return explain(error.__cause__, words, root) or text
    if isinstance(error, MissingConfigException):
        return _missing_file(error, text)
    if root == "train" and re.match("In 'env/.*Could not override '(policy|network)'", text):
        return CONTEXTS_REFUSED  # Only an env with contexts chooses those for itself.
    if varied := re.match(r"Could not override '(vary\.[^']+)'", text):
        return f"a key of vary needs a plus sign, as in +{varied[1]}=[5,10]"
    if mistyped := re.match(r"Could not override '([^']+)'", text):
        return _mistyped_key(mistyped[1], words, root) or text
    if "Ambiguous value for argument" in text:
        return f"{text.split(' 1.')[0]}: add -m to sweep over the values, or write a list as [a,b]"
    if isinstance(error, HydraException) and "override_grammar" in text:
        return (
            f"cannot read {getattr(error, 'override', 'an argument')!r}; write key=value, and put a value "
            "with spaces or signs in two pairs of quotes, as in \"env.target='yield (%)'\""
        )
    if isinstance(error, OSError):
        return f"cannot use {error.filename or 'the output'}: {error.strerror or text}"
    if isinstance(error, MemoryError) or re.search("can't allocate memory|out of memory", text):
        return "out of memory; use fewer runs, arms or features"
    if isinstance(error, TypeError) and (unknown := re.search("unexpected keyword argument ('.*?')", text)):
        return f"there is no option {unknown[1]}; --cfg job lists the options"
    if type(error).__name__ == "FailedJobError" and (inner := re.findall(r"ValueError: (.*)", str(error))):
        return inner[-1]
    if isinstance(error, ValueError | HydraException | OmegaConfBaseException | YAMLError):
        return re.sub(r"`([a-z_]+)`", r"env.\1", text)  # The table reader marks its options so.
    return None


def _is_refused_option(error: BaseException) -> bool:
    """Whether we refused a value before the simulation began; a user's subclass only passed it on."""
    frames = [frame for frame, _ in walk_tb(error.__traceback__)]
    is_check = frames[-1].f_globals.get("__name__") == "torchbandit._options"
    return (
        isinstance(error, ValueError) and is_check and all(one.f_code.co_name != "simulate" for one in frames)
    )


def _passed_through_users_code(error: BaseException) -> bool:
    """Whether a module from the working directory, not ours nor a library, is in the traceback."""
    for frame, _ in walk_tb(error.__traceback__):
        file, package = Path(frame.f_code.co_filename), str(frame.f_globals.get("__name__")).partition(".")[0]
        is_local = file.is_relative_to(Path.cwd()) and file.relative_to(Path.cwd()).parts[0] in (
            package,
            f"{package}.py",
        )
        if is_local and package not in ("torchbandit", "experiments"):
            return True
    return False


def _missing_file(error: MissingConfigException, text: str) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    if group == "hydra/launcher" and name in ("joblib", "submitit_local", "submitit_slurm"):
        return 'this launcher is an extra; in torchbandit\'s folder, run: pip install ".[sweeps]"'
    if group == "hydra/sweeper" and name in ("optuna", "ax", "nevergrad"):
        return f'this sweeper is a plugin; run: pip install hydra-{name}-sweeper "hydra-core<1.4"'
    folders = [folder / group for folder in (CONF, users_conf()) if folder]
    options = error.options or sorted(path.stem for folder in folders for path in folder.glob("*.yaml"))
    return f"{group} cannot be {name!r}; {suggest(name, options)}" if group and options else text


def _mistyped_key(key: str, words: Sequence[str], root: str) -> str | None:
    groups = {folder.name for folder in CONF.iterdir() if folder.is_dir()} - {"logger", "planner"}
    groups = {"env", "planner"} if root == "train" else groups
    chosen = [word.split(",") for word in words if word.partition("=")[0] in groups]
    parent, _, name = key.rpartition(".")
    # In a sweep, the first choice that lacks the key is the one to describe.
    for position in range(max(map(len, chosen), default=1)):
        picks = [
            f"{word[0].partition('=')[0]}={word[position % len(word)].split('=')[-1]}" for word in chosen
        ]
        try:
            node = OmegaConf.select(configure(picks, root), parent)
        except HydraException:
            return None
        if not isinstance(node, DictConfig):
            node, parent, name = configure(picks, root), "", key
        if name not in node.keys():  # noqa: SIM118 (`in` hides keys that still need a value)
            valid = {str(other) for other in node if other != "_target_"} | (set() if parent else groups)
            owner = next((pick for pick in picks if pick.startswith(f"{parent}=")), parent) or "the command"
            hint = suggest(name, sorted(valid - {"hydra"})) if valid else "it takes none"
            return f"{owner} has no option {name!r}; {hint}"
    return None
