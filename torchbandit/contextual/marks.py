"""Recognise the rows that trained a rule, without keeping them."""

import torch
from torch import Tensor

from torchbandit._memory import chunks
from torchbandit.contextual.inputs import Rows

# A mark is the hash of this many consecutive rows. Single rows recur by chance.
_RUN = 16
_MARKS_A_BATCH, _MOST_MARKS = 16, 512
_ODD = 0x2545F4914F6CDD1D


def with_marks_of(marks: Tensor, rows: Rows) -> Tensor:
    """`marks` `[m]`, and those of some runs spread over `rows`."""
    if len(rows) < _RUN:
        return marks
    starts = torch.linspace(0, len(rows) - _RUN, _MARKS_A_BATCH, device=marks.device).long()
    runs = _row_hashes(rows[(starts[:, None] + torch.arange(_RUN, device=marks.device)).flatten()])
    runs = runs.view(-1, _RUN)
    varied = (runs.sort(-1).values.diff() != 0).sum(-1) >= _RUN // 2
    return torch.cat([marks, _mixed(runs[varied])])[-_MOST_MARKS:]


def has_marks(marks: Tensor, rows: Rows) -> bool:
    """Whether `rows` hold any of the marked runs."""
    if len(rows) < _RUN:
        return False
    runs = torch.cat([_row_hashes(rows[some]) for some in chunks(len(rows), 32 * rows.inputs.shape[1])])
    runs = runs.unfold(0, _RUN, 1)
    marks = marks.to(runs.device)
    return any(torch.isin(_mixed(runs[some]), marks).any() for some in chunks(len(runs), 32 * _RUN))


def _row_hashes(rows: Rows) -> Tensor:
    # In float32, so that a trip through a text file changes nothing.
    values = torch.cat([rows.inputs.float(), rows.actions[:, None].float(), rows.rewards[:, None].float()], 1)
    return _mixed(values.view(torch.int32).long())


def _mixed(words: Tensor) -> Tensor:
    """A hash `[...]` of `words` `[..., m]`, by arithmetic that wraps around."""
    spread = (words + _ODD * torch.arange(words.shape[-1], device=words.device)) * _ODD
    return ((spread ^ (spread >> 29)) * _ODD).sum(-1)
