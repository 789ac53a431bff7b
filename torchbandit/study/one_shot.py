"""The exact optimal design for a single round of runs, which needs no study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbandit._options import choice, whole
from torchbandit.study.intake.candidates import open_candidates, read_candidates
from torchbandit.study.ledger.candidates import sheet_name
from torchbandit.study.ledger.facts import MOST_LISTED
from torchbandit.study.ledger.settings import counted
from torchbandit.study.output.messages import tell
from torchbandit.study.output.roles import roles_in_words
from torchbandit.study.output.sheets import require_replaceable
from torchbandit.tables.columns import Names, linear_arms
from torchbandit.tables.files import FilePath, write_file
from torchbandit.tables.reader import Source
from torchbandit.tables.text import DEFAULT_MODEL
from torchbandit.tables.writer import require_sheet_name, sheet_bytes

CRITERIA = ("D", "A", "I")


def design(
    candidates: Source | Mapping[str, Any],
    runs: int,
    output: FilePath | None = None,
    *,
    id: str | None = None,
    ignore: Names = (),
    cap: int | None = None,
    criterion: str = "D",
    seed: int = 0,
    combine: bool = False,
    exclude: Names = None,
    log: Names = (),
    categorical: Names = (),
    quadratic: Names = (),
    text: Names = (),
    text_model: str = DEFAULT_MODEL,
    **reading: Any,
) -> pd.DataFrame:
    """The `runs` candidates, in random order, that best estimate a linear model of the features.

    `attrs["efficiency"]` of the result compares it with the best design in fractions of runs.
    `criterion` is "D" (all coefficients together), "A" (their mean variance) or "I" (the mean variance
    of the candidates' predictions). The other options are those of `Study.create`.
    """
    runs, seed = whole("`runs`", runs, 1, MOST_LISTED), whole("`seed`", seed, 0, 2**63 - 1)
    choice("`criterion`", criterion, CRITERIA)
    path = None if output is None else Path(output).expanduser()
    if path is not None:
        require_sheet_name(path)
    table = open_candidates(candidates, [id], combine, reading)
    roles = {"ignore": ignore, "categorical": categorical, "text": text, "quadratic": quadratic, "log": log}
    found = read_candidates(table, id, text_model, combine=combine, exclude=exclude, **roles)
    if cap is not None and (most := whole("`cap`", cap) * len(found)) < runs:
        raise ValueError(
            f"{counted(len(found), 'candidate')} with a `cap` of {cap:,} allow {counted(most, 'run')}, "
            f"not {runs:,}; raise the cap, or lower `runs`"
        )
    arms = linear_arms(found.features())
    if runs < (rank := np.linalg.matrix_rank(arms.T @ arms, hermitian=True, tol=1e-12 * len(arms))):
        raise ValueError(
            f"these columns make {rank:,} coefficients, which need at least as many `runs`, not {runs:,}; "
            "allow more, or name some columns in `ignore`"
        )
    from torchbandit.design import exact_design

    exact = exact_design(arms, runs, criterion=criterion, cap=cap)
    counts = exact.counts.numpy()
    frame = found.frame(np.random.default_rng(seed).permutation(np.repeat(np.arange(len(found)), counts)))
    frame.insert(0, "run", np.arange(1, runs + 1))
    frame["reward"] = np.nan
    frame.attrs["efficiency"] = float(exact.efficiency)
    if path is not None:
        data = sheet_bytes(frame, path, sheet_name(found.id_name))
        require_replaceable(path, lambda old: old == data)
        write_file(path, data)
    tell(
        table,
        f"Read {counted(len(found), 'candidate')}:\n{roles_in_words(found)}\n"
        f"{counted(runs, 'run')} of {counted((counts > 0).sum(), 'candidate')} for "
        f"{counted(rank, 'coefficient')}{'' if path is None else f', written to {path}'}. "
        f"{criterion}-efficiency: {float(exact.efficiency):.1%} of the best design in fractions of runs.",
    )
    return frame
