"""Text files of separated values, in any common encoding and with any common separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from torchbandit.tables.cells import Grid, gather, require_size
from torchbandit.tables.numbers import read_number
from torchbandit.tables.unquoted import read_unquoted

# On a tie the earlier wins, since commas also turn up inside numbers.
_SEPARATORS = "\t;|,"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE = 2**18


def read_delimited(
    source: str, data: bytes, encoding: str | None, decimal: str | None, notes: list[str]
) -> tuple[Grid, str]:
    """The cells, and the separator that was found between them."""
    text = _decode(source, data, encoding, notes).removeprefix("\ufeff").replace("\0", "")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise ValueError(f"{source} is not a table; save it as CSV or xlsx")
    if re.match(r"\s*(\{\s*\"|\[\s*[{\[]|<[?!]|<html|<table)", text[:100], re.IGNORECASE):
        raise ValueError(f"{source} holds JSON, XML or HTML; save it as CSV or xlsx")
    require_size(source, max(text.count("\n"), text.count("\r")), 1)
    # Lines that are no part of the table become empty, so that the others keep their numbers.
    if text.lstrip().startswith("```"):
        text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)
    if declared := re.match(r'"?sep=([^\r\n"])"?(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = _find_separator(text[:_SAMPLE], decimal)
    grid = read_unquoted(source, text, separator) or gather(source, _rows(source, text, separator))
    return grid, separator


def _decode(source: str, data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if not marked and abs(even - odd) > len(data[:2000]) / 5:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` cannot be {encoding!r}; try utf-8, cp1252, cp1251 or gbk") from None
    except UnicodeError:
        if encoding or marked:
            raise ValueError(f"{source} is not valid {encoding or marked}; set `encoding`") from None
    # Western text has few accents in a row; other scripts, misread as Western, have little else.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]", data):
        raise ValueError(
            f"{source} is neither UTF-8 nor Windows-1252; save it as xlsx or CSV UTF-8, or set `encoding`"
        )
    notes.append(
        f"{source} is not UTF-8 and was read as Windows-1252; if letters look wrong, set `encoding`."
    )
    return data.decode("cp1252")


def _reader(text: str, separator: str, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(sample: str, decimal: str | None) -> str:
    """The separator that splits the most lines into one same number of fields."""

    def agreement(separator: str) -> float:
        try:
            rows = [row for row in islice(_reader(sample, separator, False), 200) if "".join(row).strip()]
        except csv.Error:
            return 0.0
        sizes = Counter(len(row) for row in rows if len(row) > 1)
        # A separator that the first line lacks is more likely part of the values.
        return max(sizes.values()) / len(rows) + 0.5 * (len(rows[0]) > 1) / len(rows) if sizes else 0.0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    if decimal == "," and not re.match(r"[^\r\n]*,", sample):
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0.3 or (best == "," and scores[best]):
        return best
    lines = [line.split() for line in sample.splitlines()[:200] if line.strip()]
    if len({len(line) for line in lines}) == 1 and len(lines[0]) > 1 and len(lines) > 1:
        has_numbers = [any(map(read_number, line)) for line in lines]
        if not has_numbers[0] and all(has_numbers[1:]):
            return " "
    return "," if "," in scores else ";"


def _rows(source: str, text: str, separator: str) -> Iterator[list[str]]:
    if separator != "\t" and '" ' in text:
        # Spaces after a closing quote are harmless, but the strict reader would refuse them.
        text = re.sub(rf'(?<!")" +(?=[{re.escape(separator.strip())}\r\n]|$)', '"', text)
    count = 0
    try:
        for row in _reader(text, separator, True):
            count += 1
            yield row
    except csv.Error as error:
        problem = "a cell is too long, or a quote" if "limit" in str(error) else "a quote"
        raise ValueError(
            f'{source}, row {count + 1}: {problem} (") is not closed at the end of its cell; correct it'
        ) from None
