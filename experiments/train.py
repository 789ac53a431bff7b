"""`python -m experiments.train env=gaussian planner=arm_network`: train a planner on its regret."""

import sys

from omegaconf import DictConfig

from experiments.runner.launch import launch


def main() -> int:
    return launch(_train, "train")


def _train(cfg: DictConfig) -> float:
    from experiments.training.job import train  # Lightning loads slowly, and --help does not need it.

    return train(cfg)


if __name__ == "__main__":
    sys.exit(main())
