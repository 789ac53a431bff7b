"""Which results were gathered under the same conditions, and so share an offset."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchbandit.study.ledger.facts import Facts
from torchbandit.study.ledger.oddities import blanks, repeats_agree

# Beyond this many, the oldest neighbours are pooled.
MOST_BLOCKS = 400
# From this count on, a total is so precise that a shift would outweigh its noise.
_LARGE_TOTAL = 30


@dataclass(frozen=True)
class Blocks:
    """The block `of` each row, counted from 0 in the order of time, and what each is called."""

    of: np.ndarray
    names: list[str]

    def unconnected(self, rows: np.ndarray) -> list[str]:
        """The blocks of many results among the `rows` that share no candidate with the other blocks."""
        if len(self.names) < 2:
            return []
        cells = pd.Series(rows["count"]).groupby([self.of, rows["candidate"]]).sum()
        block, candidate = (cells.index.get_level_values(level).to_numpy() for level in (0, 1))
        is_shared, is_large = np.bincount(candidate)[candidate] > 1, cells.to_numpy() >= _LARGE_TOTAL
        shared, totals = (np.bincount(block, part) for part in (is_shared, is_large))
        return [self.names[block] for block in np.flatnonzero((shared == 0) & (totals > 0))]


def blocks_of(rows: np.ndarray, facts: Facts) -> Blocks:
    """A block is a batch, or a file without trial numbers; and within that, a day or plate if named.

    A file is part of its batch's block if it adds only other candidates, as when each has its own report.
    Results that repeat exactly from block to block, as computed ones do, are all one block.
    """
    blocks = _by_occasion(rows, facts)
    if len(blocks.names) < 2:
        return blocks
    telling = ~blanks(facts, rows)[rows["candidate"]]
    if repeats_agree(rows[telling]):
        spans = pd.Series(blocks.of[telling]).groupby(rows["candidate"][telling]).nunique()
        if spans.max() > 1:
            return Blocks(np.zeros_like(blocks.of), blocks.names[-1:])
    return blocks


def _by_occasion(rows: np.ndarray, facts: Facts) -> Blocks:
    files = np.where(rows["trial"] > 0, 0, rows["series"])
    keys = rows["batch"] * (len(facts.steps) + 1) + files
    sittings, names = np.zeros(len(rows), np.int64), []
    batch, seen = -1, np.zeros(len(facts.candidates), bool)
    for key, places in sorted(pd.Series(keys).groupby(keys).indices.items()):
        (number, file), some = divmod(int(key), len(facts.steps) + 1), rows[places]
        if number != batch or seen[some["candidate"]].any() or not (number or some["block"].all()):
            is_first = number > max(batch, 0)
            names.append(
                f"batch {number}" if is_first else f"{facts.steps[file - 1].detail['source']} (step {file})"
            )
            batch, seen = number, np.zeros_like(seen)
        sittings[places], seen[some["candidate"]] = len(names) - 1, True
    keys, of = np.unique(sittings * (len(facts.labels) + 1) + rows["block"], return_inverse=True)
    pairs = (divmod(int(key), len(facts.labels) + 1) for key in keys)
    names = [f"{facts.labels[label - 1]} of {names[at]}" if label else names[at] for at, label in pairs]
    if len(names) <= MOST_BLOCKS:
        return Blocks(of, names)
    apart = MOST_BLOCKS // 2
    pooled = np.concatenate(
        [np.arange(len(names) - apart) * apart // (len(names) - apart), apart + np.arange(apart)]
    )
    return Blocks(pooled[of], [names[first] for first in np.unique(pooled, return_index=True)[1]])
