"""How good is a study's advice, and does it mean what it says? Plays whole studies whose truth is known."""

import runpy
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.runner.command import guarded
from torchbandit._flags import Parser
from torchbandit._options import choice, whole

# Each part's studies per row, by default.
PARTS = {
    "tables": 30,
    "plates": 30,
    "weeks": 200,
    "coverage": 60,
    "models": 60,
    "questions": 40,
    "lifts": 100,
}
MEASURED = ("tables", "plates", "questions")


def main(words: Sequence[str] | None = None) -> int:
    flags = Parser(prog="python -m experiments.trust", description=__doc__, allow_abbrev=False)
    flags.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    flags.add_argument("--data", type=Path, help="the folder of measured tables (default: leave them out)")
    flags.add_argument("--runs", type=int, help="studies per row (default: 30 to 200, by part)")
    flags.add_argument("--seed", type=int, default=0, help="of the studies (default: 0)")
    flags.add_argument(
        "--peer", metavar="FILE:FUNCTION", help="another method for the tables; see docs/trust.md"
    )
    flags.add_argument(
        "-o", "--output", type=Path, default=Path("outputs/trust.md"), help="(default: outputs/trust.md)"
    )
    options = flags.parse_args(words)

    def action() -> None:
        parts = [choice("a part", part, PARTS) for part in options.parts or PARTS]
        if options.data is None and (measured := [part for part in parts if part in MEASURED]):
            if options.parts:
                raise ValueError(f"{measured[0]} needs --data; docs/trust.md says where to get the tables")
            print("The measured tables are left out; see --data.", file=sys.stderr)
            parts = [part for part in parts if part not in measured]
        seed, blocks = whole("--seed", options.seed, 0, 10**9), []
        options.output.parent.mkdir(parents=True, exist_ok=True)
        for part in parts:
            runs = PARTS[part] if options.runs is None else whole("--runs", options.runs, 2, 10_000)
            for block in _measure(part, runs, seed, options.data, options.peer):
                print(block, end="\n\n", flush=True)
                blocks.append(block)
                options.output.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")

    return guarded(action, options.output)


def _measure(part: str, runs: int, seed: int, data: Path, peer: str | None) -> Iterator[str]:
    from experiments.rehearsals import lifts, questions, simulated, tables, weeks

    if part == "tables":
        peers: dict[str, tables.Peer] = {"random trials": tables.random_trials}
        if peer is not None:
            file, _, name = peer.rpartition(":")
            if not Path(file).is_file() or name not in (defined := runpy.run_path(file)):
                raise ValueError(f"--peer must name a Python file and a function in it, not {peer!r}")
            peers[name] = defined[name]
        return tables.screens(data, runs, seed, peers)
    if part in MEASURED:
        return {"plates": tables.plates, "questions": questions.questions}[part](data, runs, seed)
    parts = {"weeks": weeks.weeks, "coverage": simulated.coverage, "models": simulated.models}
    return {**parts, "lifts": lifts.lifts}[part](runs, seed)


if __name__ == "__main__":
    sys.exit(main())
