"""`python -m experiments.train env=gaussian planner=arm_network`: train a planner on its regret."""

import sys

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from experiments.runner.launch import launch


def main() -> int:
    return launch(_train, "train")


def _train(cfg: DictConfig) -> float:
    from experiments.training.job import train  # Lightning loads slowly, and --help does not need it.

    return train(cfg)


def _folder_name(*, _root_: DictConfig) -> str:
    choices = (_root_.hydra if "hydra" in _root_ else HydraConfig.get()).runtime.choices
    return "resumed" if _root_.resume else f"{choices['planner']}_{choices['env']}"


OmegaConf.register_new_resolver("training_name", _folder_name, replace=True)

if __name__ == "__main__":
    sys.exit(main())
