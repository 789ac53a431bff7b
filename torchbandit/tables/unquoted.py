"""A large text without quotes, split by pandas' parser, which is several times as fast as `csv`."""

import csv
import io

import numpy as np
import pandas as pd

from torchbandit.tables.cells import Grid, cleaned, require_size

# Below this many characters, starting the parser costs more than it saves.
FEWEST_CHARACTERS = 100_000
_PLAIN = bytes(range(33, 127)) + b"\n"


def read_unquoted(source: str, text: str, separator: str) -> Grid | None:
    """The grid that `gather` would make of `csv`'s rows; None for a text that needs those."""
    if len(text) < FEWEST_CHARACTERS or separator not in "\t;|," or '"' in text:
        return None
    data = text.encode(errors="ignore")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data += b"" if data.endswith(b"\n") else b"\n"
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    sizes = np.diff(ends, prepend=-1) - 1
    if sizes.max() >= csv.field_size_limit():
        return None
    lengths = np.diff(np.flatnonzero(codes == ord(separator)).searchsorted(ends), prepend=0) + (sizes > 0)
    width = max(1, int(lengths.max()))
    require_size(source, len(lengths), width)
    # The parser judges the width by the first row, so that is a full one of our own.
    frame = pd.read_csv(
        io.BytesIO(separator.join("x" * width).encode() + b"\n" + data),
        sep=separator,
        dtype=object,
        names=range(width),
        header=0,
        index_col=False,
        na_filter=False,
        quoting=csv.QUOTE_NONE,
        skip_blank_lines=False,
    )
    cells, is_clean = (
        np.empty((len(lengths), width), object, "F"),
        not data.translate(None, _PLAIN + separator.encode()),
    )
    for place in range(width):
        column = frame.pop(place).to_numpy()
        cells[:, place] = column if is_clean else cleaned(column.tolist())
    return Grid(cells, lengths)
