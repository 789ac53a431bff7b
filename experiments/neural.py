"""`python -m experiments.neural`: the regret of BLAE and the neural policies, on the same instances."""

import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.reports.markdown import mean_and_error, table
from experiments.runner.command import guarded, parser
from experiments.runner.grid import Choice, Grid, Overrides, fill
from experiments.runner.settings import TABLES, random_arms

PROBLEMS = [Choice(env, random_arms(env, 200, 10).overrides) for env in ("quadratic", "cosine", "sphere")]
_NEURAL = ("neural_blae", "neural_ucb", "neural_ts", "neural_linear", "batch_neural_ucb")
METHODS: dict[str, Overrides] = {
    "blae": {"policy": "blae"},
    # In as many batches as the others: it shows what the network costs where rewards are linear.
    "lints": {"policy": "lints", "policy.batches": 5},
    **{f"blae+{name}": {"policy": "blae", "features": name} for name in ("polynomial", "learned")},
    **{name: {"policy": name} for name in _NEURAL},
}


def main(words: Sequence[str] | None = None) -> int:
    flags = parser("python -m experiments.neural", str(__doc__), "outputs/neural", 20)
    flags.add_argument("--arylation", type=Path, metavar="FILE", help="adds the direct arylation table")
    options = flags.parse_args(words)

    def action() -> None:
        reading = {"env": "table", "env.path": str(options.arylation), **TABLES["direct_arylation"]}
        tables = [Choice("arylation", reading)] if options.arylation else []
        methods = {name: Choice(name, overrides) for name, overrides in METHODS.items()}
        grid = Grid([*PROBLEMS, *tables], methods, runs=options.runs, seed=options.seed)
        fill([grid], options.folder)
        (options.folder / "table.md").write_text((text := _table(grid)) + "\n", encoding="utf-8")
        print(text)

    return guarded(action, options.folder)


def _table(grid: Grid) -> str:
    batches, seconds = grid.figures("batches"), grid.figures("seconds")
    rows = (
        [
            name,
            *(mean_and_error(runs, 0) for runs in regret),
            f"{batches[name].max()}",
            f"{seconds[name].max() / grid.runs:.2f}",
        ]
        for name, regret in grid.figures("regret").items()
    )
    return table(["policy", *(one.label for one in grid.settings), "most batches", "seconds a run"], rows)


if __name__ == "__main__":
    sys.exit(main())
