"""A table of labelled rows as an environment with contexts."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbandit._options import whole
from torchbandit.envs.contextual import ContextualEnvironment
from torchbandit.envs.synthetic import MOST_RUNS
from torchbandit.tables.labelled import labelled_rows
from torchbandit.tables.reader import Source, read_table

_log = logging.getLogger(__name__)


def classification(
    path: Source,
    target: str,
    *,
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    sheet: str | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    runs: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> ContextualEnvironment:
    """Each round draws a row, and the arms are the classes in `target`. The right one gives 1, others 0.

    Regret then counts mistakes. Numbers stay in their own units, and words become indicators. The options
    are those of `table`.
    """
    if path is None or target is None:
        raise ValueError(
            "a classification environment needs `path`, a file, and `target`, its column of classes"
        )
    data = read_table(path, [target], sheet=sheet, header_row=header_row, decimal=decimal, encoding=encoding)
    values, codes = labelled_rows(data, target, ignore=ignore, categorical=categorical)
    for note in data.notes:
        _log.warning(note)
    contexts, labels = torch.from_numpy(np.ascontiguousarray(values)), torch.from_numpy(codes)
    num_arms = int(codes.max()) + 1

    def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        rows = torch.randint(len(labels), (count,), generator=generator, device="cpu")
        return contexts[rows], one_hot(labels[rows], num_arms)

    draws = draw if runs is None else [draw] * whole("runs", runs, 1, MOST_RUNS)
    return ContextualEnvironment(draws, 0.0, device=device)
