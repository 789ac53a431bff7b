import csv
import io
import random

import pytest

from torchbandit.tables import unquoted
from torchbandit.tables.cells import gather

PIECES = [
    "1",
    "2.50",
    "NA",
    "nan",
    "#x",
    "'",
    "\\",
    "",
    "",
    " ",
    " a ",
    "é",
    "e\u0301",
    "\xa0",
    "\ufeff",
    "\x1a",
    "\t",
]


@pytest.mark.parametrize("separator", ",;\t|")
def test_the_grid_is_that_of_the_csv_module(separator, monkeypatch):
    monkeypatch.setattr(unquoted, "FEWEST_CHARACTERS", 0)
    draw = random.Random(0)
    for case in range(60):
        pieces, ends = (
            PIECES[: 9 if case % 2 else None],
            draw.choice([["\n"], ["\r\n"], ["\n", "\r", "\r\n"]]),
        )
        rows = [separator.join(draw.choices(pieces, k=draw.randrange(1 + case % 5))) for _ in range(6)]
        text = "".join(row + draw.choice(ends) for row in rows) + draw.choice(["", "last"])
        lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        ours, expected = unquoted.read_unquoted("t", text, separator), gather("t", lines)
        assert (ours.cells.tolist(), ours.lengths.tolist()) == (
            expected.cells.tolist(),
            expected.lengths.tolist(),
        )


def test_quotes_and_overlong_cells_are_left_to_the_csv_module():
    text = "a,b\n" * 30_000
    assert unquoted.read_unquoted("t", text, ",").cells.shape == (30_000, 2)
    assert unquoted.read_unquoted("t", text + '"a,b",c', ",") is None
    assert unquoted.read_unquoted("t", text + "a" * 200_000, ",") is None
