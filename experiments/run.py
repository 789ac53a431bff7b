"""`python -m experiments.run policy=blae`, which is also the command `torchbandit-run`."""

import sys

from experiments.runner.job import run_job
from experiments.runner.launch import launch


def main() -> int:
    return launch(run_job)


if __name__ == "__main__":
    sys.exit(main())
