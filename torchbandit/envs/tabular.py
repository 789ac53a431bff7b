"""A table of measured candidates as an environment."""

import logging
from collections.abc import Sequence

import torch

from torchbandit._options import whole
from torchbandit._tensors import working_dtype
from torchbandit.envs.base import Environment
from torchbandit.envs.synthetic import MOST_RUNS
from torchbandit.tables.measured import measured_arms
from torchbandit.tables.reader import Source, read_table
from torchbandit.tables.text import DEFAULT_MODEL

_log = logging.getLogger(__name__)


def table(
    path: Source,
    target: str,
    *,
    id: str | None = None,
    ignore: Sequence[str] = (),
    minimize: bool = False,
    noise_scale: float | None = None,
    categorical: Sequence[str] = (),
    quadratic: Sequence[str] = (),
    text: Sequence[str] = (),
    text_model: str = DEFAULT_MODEL,
    sheet: str | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    runs: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> Environment:
    """Arms from a table's rows, with the column `target` as their mean rewards, in its own units.

    Words become indicators, features are standardised, an intercept is added, and the largest arm
    has norm 1. Rows with the same id, or without `id` the same features, are one arm with their
    mean. Whatever is skipped or assumed is logged as a warning.

    Args:
        path: a CSV, TSV or xlsx file, or a data frame.
        id, ignore: columns that are no features.
        minimize: negate the target.
        noise_scale: by default the pooled sd of repeated rows, or else half the sd of the means.
        categorical, text: columns to take as categories, or to embed with `text_model`.
        quadratic: columns that get squares, and products with each other.
        sheet, header_row, decimal, encoding: settle how an ambiguous file is read.
        runs: all runs share the one instance; None gives no runs axis.
        seed: accepted like every environment's; a table has nothing random in it.
    """
    if path is None or target is None:
        raise ValueError("a table environment needs `path`, a file, and `target`, its column of outcomes")
    if not isinstance(minimize, bool):
        raise ValueError(f"`minimize` must be true or false, not {minimize!r}")
    data = read_table(
        path, [target, id], sheet=sheet, header_row=header_row, decimal=decimal, encoding=encoding
    )
    arms, means, estimated_noise = measured_arms(
        data, target, id, text_model, ignore=ignore, categorical=categorical, text=text, quadratic=quadratic
    )
    for note in data.notes:
        _log.warning(note)
    noise_scale = estimated_noise if noise_scale is None else noise_scale
    dtype = working_dtype(torch.device(device))
    rewards = torch.as_tensor(-means if minimize else means, dtype=dtype, device=device)
    if runs is not None:
        rewards = rewards.expand(whole("runs", runs, 1, MOST_RUNS), -1)
    return Environment(torch.as_tensor(arms, dtype=dtype, device=device), rewards, noise_scale)
