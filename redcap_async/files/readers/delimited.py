"""Delimited text files, whatever saved them."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from redcap_async.errors import InputError
from redcap_async.files.readers.grid import SAMPLE_LINES, Line, filled, find_header, header_score
from redcap_async.formats.csv import DELIMITERS, CellReader
from redcap_async.formats.text import TextDecoder

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_QUOTED = re.compile(r'(?:"[^"]*")+')
_SAMPLE_SIZE = 2**18


class DelimitedFile:
    def __init__(
        self, blocks: Iterator[bytes], decoder: TextDecoder, id_column: str | None
    ) -> None:
        self._texts = decoder.decode_all(blocks)
        sample = ""
        for text in self._texts:
            sample += text
            if len(sample) >= _SAMPLE_SIZE and re.search(r"[\r\n]", sample):
                break
        if "\0" in sample[:200]:
            raise InputError("This is not a text file. Give it the extension of its real format.")
        candidates = DELIMITERS
        if stated := _SEP_LINE.match(sample):
            candidates, sample = stated[1], sample[stated.end() :]
        self._sample = sample
        tables = {mark: _table(sample, mark, id_column) for mark in candidates}
        self.delimiter = max(
            candidates, key=lambda mark: header_score(next(iter(tables[mark]), []), id_column)
        )
        self._skip_spaces = _has_space_after_each_separator(sample, self.delimiter, id_column)

    def lines(self) -> Iterator[Line]:
        reader = CellReader(self.delimiter, skip_spaces=self._skip_spaces)
        for text in chain([self._sample], self._texts):
            yield from reader.feed(text)
        yield from reader.feed("", final=True)


def _table(sample: str, delimiter: str, id_column: str | None) -> list[list[str]]:
    """The header and the first rows, as they would read with this delimiter."""
    lines: list[tuple[int, list[str]]] = []
    with suppress(csv.Error):
        for cells in csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter):
            if filled(cells):
                lines.append((0, cells))
            if len(lines) == SAMPLE_LINES:
                break
    return [cells for _, cells in lines[find_header(lines, id_column) :]]


def _has_space_after_each_separator(sample: str, delimiter: str, id_column: str | None) -> bool:
    """Only then are leading spaces layout. Otherwise they are part of someone's text."""
    # A quoted cell may have the space or not, and after one it would not read as quoted.
    table = _table(_QUOTED.sub("\1", sample), delimiter, id_column)
    cells = [[cell for cell in row[1:] if cell not in ("", "\1")] for row in table]
    return bool(cells and cells[0]) and all(c.startswith(" ") for row in cells for c in row)
