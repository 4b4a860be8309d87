"""Delimited text files, whatever saved them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from redcap_async.errors import InputError
from redcap_async.files.readers.header_search import (
    SAMPLE_LINES,
    Guide,
    Line,
    filled,
    find_header,
    is_field_name,
    likeness,
)
from redcap_async.formats.csv import DELIMITERS, CellReader

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_QUOTED = re.compile(r'(?:"[^"]*")+')
_SAMPLE_SIZE = 2**18
_DOUBLED_QUOTE = re.compile(r'[^\\,;\t|^\r\n"]""')
_TWO_MEANINGS = (
    "A quoted cell has a backslash before a quote. From PHP that backslash is part of the text, "
    "and from R it is not."
)
ESCAPES_WARNING = (
    f"{_TWO_MEANINGS} It was kept. If it should go, save the file with doubled quotes."
)


class DelimitedFile:
    """Owns what a text file shows of the program that wrote it, and reads its lines accordingly."""

    def __init__(self, read: Callable[[], Iterator[str]], guide: Guide) -> None:
        """`read` gives the text from its start, each time that it is called."""
        self.is_ended = True
        self._read = read
        sample = ""
        for text in read():
            sample += text
            if len(sample) >= _SAMPLE_SIZE and re.search(r"[\r\n]", sample):
                break
        if "\0" in sample[:200]:
            raise InputError("This is not a text file. Give it the extension of its real format.")
        stated = _SEP_LINE.match(sample)
        self._skipped = stated.end() if stated else 0
        sample = sample[self._skipped :]
        self.delimiter = stated[1] if stated else _delimiter_of(sample, guide)
        table = _table(sample, self.delimiter, guide)
        # With each quoted cell as one mark, which shows what the parser hides.
        marked = _lines(_QUOTED.sub("\1", sample), self.delimiter)
        bare = [cells for _, cells in marked[len(_lines(sample, self.delimiter)) - len(table) :]]
        self._skip_spaces = _has_space_after_each_separator(bare)
        # R quotes every name and all text, and writes a missing value as a bare NA.
        is_all_quoted = bool(bare) and {cell.strip() for cell in bare[0]} == {"\1"}
        self._mark_na = is_all_quoted and self._holds(_bare_na(self.delimiter))
        has_escapes = self._holds(re.compile(r'\\"'))
        self._from_php = has_escapes and self._faults(True) < self._faults(False)
        if self._from_php and is_all_quoted:  # PHP quotes no name, and R quotes them all.
            raise InputError(
                f"{_TWO_MEANINGS} Write it again with doubled quotes: in R, use write.csv."
            )
        # Whatever escapes a quote with a backslash never doubles one.
        self.may_have_escapes = self._from_php and not (
            guide.comes_from_php or self._holds(_DOUBLED_QUOTE)
        )

    @property
    def is_plain(self) -> bool:
        return not (self._skipped or self._skip_spaces or self._mark_na or self._from_php)

    def lines(self) -> Iterator[Line]:
        return self._parsed(from_php=self._from_php)

    def _parsed(self, *, from_php: bool) -> Iterator[Line]:
        reader = CellReader(self.delimiter, skip_spaces=self._skip_spaces, mark_na=self._mark_na)
        skip, last = self._skipped, ""
        for text in filter(None, self._read()):
            text, skip = text[skip:], max(0, skip - len(text))
            if from_php:  # its fputcsv does not double a quote that follows a backslash
                text = (last + text).replace('\\"', '\\""')[len(last) :]
            last = text[-1:]
            yield from reader.feed(text)
        self.is_ended = last in ("\r", "\n")
        yield from reader.feed("", final=True)

    def _holds(self, pattern: re.Pattern[str]) -> bool:
        tail = ""
        return any(pattern.search(tail := tail[-4:] + text) for text in self._read())

    def _faults(self, from_php: bool) -> float:
        """How many lines differ in width from the commonest, when it is read in that way."""
        try:
            widths = Counter(len(cells) for _, cells in self._parsed(from_php=from_php) if cells)
        except InputError:
            return math.inf
        return widths.total() - max(widths.values(), default=0)


def _bare_na(delimiter: str) -> re.Pattern[str]:
    edge = f"[{re.escape(delimiter)}\\r\\n]"
    return re.compile(f"NA(?<={edge}NA)(?:{edge}|\\Z)")


def _delimiter_of(sample: str, guide: Guide) -> str:
    """The one that splits the header. What it would do to later lines only breaks a tie."""

    def rank(delimiter: str) -> tuple[object, ...]:
        if not (table := _table(sample, delimiter, guide)):
            return ()
        (number, header), *rows = table
        names = {name.lower() for name in filled(header)}
        has_id = [name in names for name in guide.id_names]
        # A title may hold a comma, but then the lines below it are of another width.
        fits = sum(len(cells) == len(header) for _, cells in rows)
        is_lone = len(header) == 1
        is_header = bool(is_field_name(header[0])) if is_lone else fits > 0 or not rows
        is_header = is_header or any(has_id)
        return has_id, is_header, is_header or not is_lone, -number, likeness(header)

    return max(DELIMITERS, key=rank)


def _lines(sample: str, delimiter: str) -> list[Line]:
    lines: list[Line] = []
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter)
    with suppress(csv.Error):
        while len(lines) < SAMPLE_LINES:
            number = reader.line_num
            if (cells := next(reader, None)) is None:
                break
            if filled(cells):
                lines.append((number, cells))
    return lines


def _table(sample: str, delimiter: str, guide: Guide) -> list[Line]:
    """The header and the first rows, as they would read with this delimiter."""
    lines = _lines(sample, delimiter)
    return lines[find_header(lines, guide) :]


def _has_space_after_each_separator(table: Sequence[Sequence[str]]) -> bool:
    """Only then are leading spaces layout. Otherwise they are part of someone's text."""
    # A quoted cell may have the space or not, and after one it would not read as quoted.
    cells = [[cell for cell in row[1:] if cell not in ("", "\1")] for row in table]
    return bool(cells and cells[0]) and all(c.startswith(" ") for row in cells for c in row)
