"""One training under Hydra, from its start or from a checkpoint."""

import sys
from itertools import count
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from experiments.build import configure, flattened
from experiments.devices import choose_device
from experiments.runner.job import _refuse_hidden_files, quoted
from experiments.training.problems import problems
from experiments.training.recipe import recipe_of, untrained
from experiments.training.steps import Options, Training
from experiments.training.watching import PlainFiles, Watcher
from torchbandit.models.neural.training import ordinary_exits, quiet
from torchbandit.policies.learned.checkpoint import Trained, read_checkpoint

FILE_NAME = "planner.pt"
# What may differ when a training resumes.
_FREE_KEYS = ("resume", "steps", "minutes", "device", "held_out", "learning_rate")


def train(cfg: DictConfig) -> float:
    """Returns the regret that the planner ends with, played on the held-out instances."""
    hydra = HydraConfig.get()
    folder, words = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    _refuse_hidden_files({group: hydra.runtime.choices[group] for group in ("env", "planner")})
    if cfg.resume is not None:
        cfg, words = _resumed(cfg, words)
    options, device = Options.of(cfg), choose_device(cfg.device, lambda: 0)
    family = problems(cfg, device)
    if all(one.has_one_instance for one in family):
        _note("this env has a single instance, which the planner can memorise; only the noise is held out")
    elif kept := family[0].kept_back:
        _note(
            f"the first {kept:,} stored instances are held out; compare on those, with runs={kept} or fewer"
        )
    recipe = recipe_of(cfg, family)
    training = Training(untrained(recipe, family, options.seed), family, options)

    config: Any = OmegaConf.to_container(cfg, resolve=True)
    if options.rehearse == "auto":
        config["rehearse"] = training.rehearses
        fits, score = (
            ("fits", "in that prior") if training.rehearses else ("does not fit", "on the true means")
        )
        print(f"A Gaussian prior {fits} these problems, so the planner is trained {score}.")
    batches = cfg.batches if cfg.batches in {one.batches for one in family} else family[0].batches
    about = Trained(recipe, {}, int(batches), options.objective, config | {"words": words})
    _keep_earlier(folder / FILE_NAME, cfg.resume)
    watcher = Watcher(training, about, folder / FILE_NAME)
    with quiet(), ordinary_exits():
        trainer = pl.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index else 1,
            max_steps=options.steps,
            callbacks=[watcher],
            logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            plugins=[LightningEnvironment(), PlainFiles()],
        )
        trainer.fit(training, count(), ckpt_path=cfg.resume)
        if not watcher.played:  # There was no step left to take.
            training.to(device)
            watcher.look(trainer)
    if watcher.played[-1] > 1.25 * float(training.untrained_regret):
        remedy = "rehearse=false" if training.rehearses else "more runs in a step, or a lower learning_rate"
        _note(f"the held-out regret rose; try {remedy}")
    _say_what_next(folder, words, config)
    return watcher.played[-1]


def _resumed(cfg: DictConfig, words: list[str]) -> tuple[DictConfig, list[str]]:
    """The checkpoint's configuration and command, with those of `words` that may change."""
    stored = dict(read_checkpoint(cfg.resume).config)
    earlier = stored.pop("words")
    for word in (word for word in words if word not in earlier or _key(word) in _FREE_KEYS):
        if (key := _key(word)) in _FREE_KEYS:
            stored[key] = cfg[key]
        elif configure([*earlier, word], "train") != configure(earlier, "train"):
            raise ValueError(f"{cfg.resume} was not trained with {word}; leave that out, or start afresh")
    return OmegaConf.create(stored), earlier


def _key(word: str) -> str:
    return word.lstrip("+~").partition("=")[0]


def _keep_earlier(path: Path, resumed: str | None) -> None:
    if path.exists() and not (resumed and path.samefile(resumed)):
        kept = next(one for n in count(1) if not (one := path.with_stem(f"earlier{n}")).exists())
        path.rename(kept)
        _note(f"the planner that was in this folder is now {kept}")


def _say_what_next(folder: Path, words: list[str], config: dict[str, Any]) -> None:
    usual = flattened(config)
    varied = {key: values[0] for key, values in flattened(config["vary"]).items() if usual[key] not in values}
    varied.pop("batches", None)  # The checkpoint has those.
    problem = [word for word in words if _key(word).partition(".")[0] in ("env", "horizon")]
    problem = [word for word in problem if _key(word) not in varied] + [
        f"{key}={varied[key]}" for key in varied
    ]
    command = " ".join(map(quoted, ["policy=learned", f"policy.checkpoint={folder / FILE_NAME}", *problem]))
    print(f"Curves: tensorboard --logdir {quoted(str(folder))}")
    print(f"Play:   python -m experiments.run {command}")


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)
