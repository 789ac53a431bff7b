"""A progress bar, and a short table at the end."""

import sys
from typing import Any

from torchbandit.simulation import Logger, Result
from torchbandit.tracking.curves import with_error


class Console(Logger):
    """Shows progress on standard error, then prints means and standard errors under `name`."""

    def __init__(self, name: str = "policy") -> None:
        self._name = name
        self._bar: Any = None

    def start(self, result: Result) -> None:
        from tqdm import tqdm

        # A log file gets a line now and then, and none for quick work.
        pace = {} if sys.stderr.isatty() else {"delay": 5, "mininterval": 5}
        self._bar = tqdm(
            desc=self._name, total=result.horizon, unit=" rounds", unit_scale=True, leave=False, **pace
        )

    def batch(self, result: Result) -> None:
        self._bar.set_postfix_str(f"batch {int(result.batches.max())}", refresh=False)
        self._bar.update(int(result.rounds.min()) - self._bar.n)

    def finish(self, result: Result) -> None:
        self._bar.close()
        runs = result.regret.numel()
        if not result.rounds.any():
            return
        stopped = "" if result.complete else f"stopped after {int(result.rounds.min()):,} of "
        print(f"{self._name}: {runs:,} run{'s' * (runs > 1)}, {stopped}{result.horizon:,} rounds")
        for label, values in (
            ("regret", result.regret),
            ("batches", result.batches),
            ("simple regret", result.simple_regret),
        ):
            print(f"  {label:<15}{with_error(values)}")
        print(f"  {'seconds':<15}{result.seconds:.2f}")
