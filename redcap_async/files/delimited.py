"""Delimited text files, whatever saved them."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from redcap_async.errors import InputError
from redcap_async.files.grid import SAMPLE_LINES, Line, filled, find_header, header_score
from redcap_async.formats.csv import DELIMITERS, CellReader
from redcap_async.formats.text import TextDecoder

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_SAMPLE_SIZE = 2**18


class DelimitedFile:
    def __init__(
        self, blocks: Iterator[bytes], decoder: TextDecoder, id_column: str | None
    ) -> None:
        self._texts = _decoded(blocks, decoder)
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
        self._skip_spaces = _has_space_after_each_separator(tables[self.delimiter])

    def lines(self) -> Iterator[Line]:
        reader = CellReader(self.delimiter, skip_spaces=self._skip_spaces)
        for text in chain([self._sample], self._texts):
            yield from reader.feed(text)
        yield from reader.feed("", final=True)


def _decoded(blocks: Iterator[bytes], decoder: TextDecoder) -> Iterator[str]:
    for block in blocks:
        yield decoder.decode(block)
    yield decoder.decode(b"", final=True)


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


def _has_space_after_each_separator(table: list[list[str]]) -> bool:
    """Only then are leading spaces layout. Otherwise they are part of someone's text."""
    # A quoted cell after a space reads wrongly here, so what follows one is not judged.
    cells = []
    for row in table:
        for cell in row[1:]:
            cells.append(cell)
            if cell.startswith(' "'):
                break
        if cells and cells[-1].startswith(' "') and row is not table[0]:
            break
    return any(cells) and all(cell.startswith(" ") for cell in cells if cell)
