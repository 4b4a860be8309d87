"""Tells the notes below a table from its last records."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from redcap_async.formats.cells import ROW_NUMBERS, BareNa, Footnote

NumberedRow = tuple[int, dict[str, Any]]

_SHAPES = str.maketrans("0123456789", "9" * 10)
_RUNS = re.compile(r"([^\W\d_])[^\W\d_]*|9+")
# More ids than this teach nothing new, and would cost time.
_LESSONS = 2000


class IdShapes:
    """What the ids so far look like: "AB 12" is a word, a space and a number."""

    def __init__(self) -> None:
        self._shapes: set[str] = set()
        self._lessons = 0

    def learn(self, record: Any) -> None:
        self._lessons += 1
        if self._lessons <= _LESSONS or (isinstance(record, str) and " " in record):
            self._shapes.add(_shape(str(record).strip()))

    def has_one_like(self, text: str) -> bool:
        return _shape(text.strip()) in self._shapes

    def are_unlike(self, cell: Any) -> bool:
        """Whether it is words, and no id so far is like it."""
        text = cell.strip() if isinstance(cell, str) else ""
        if not self._shapes or not text or self.has_one_like(text):
            return False
        if "=" in text or ("9" not in _shape(text) and all("9" in s for s in self._shapes)):
            return True
        if " " not in text or not _has_word(text):
            return False
        is_prose = ":" in text or any(word.isalpha() and word.islower() for word in text.split())
        return is_prose or not any(" " in shape for shape in self._shapes)

    def is_note(self, cell: Any) -> bool:
        # One word in lower case is more likely an id, or the rest of a broken line.
        return self.are_unlike(cell) and not (cell.strip().isalpha() and cell.islower())


def mark_footnotes(
    rows: Iterable[NumberedRow], id_column: str, shapes: IdShapes
) -> Iterator[NumberedRow]:
    """A note stands alone in the id column, and only other notes come after it."""
    held: list[NumberedRow] = []
    for number, row in rows:
        record = row.get(id_column)
        if (shapes.is_note(record) and is_lone(row, id_column)) or (held and _is_blank(record)):
            held.append((number, row))
        else:
            yield from held
            held = []
            if not _is_blank(record):
                shapes.learn(record)
            yield number, row
    for number, row in held:
        record = row.get(id_column)
        yield number, row if _is_blank(record) else {id_column: Footnote(str(record).strip())}


def is_lone(row: dict[str, Any], id_column: str) -> bool:
    """Whether it has nothing but its id."""
    return all(
        _is_blank(cell) for name, cell in row.items() if name not in (id_column, ROW_NUMBERS)
    )


def is_blank_row(row: dict[str, Any]) -> bool:
    """It may have a row number."""
    return all(is_empty(cell) for name, cell in row.items() if name != ROW_NUMBERS)


def is_empty(cell: Any) -> bool:
    return _is_blank(cell) and not isinstance(cell, BareNa)


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("", "nan", "<NA>", "NaT", "NA")


def _has_word(text: str) -> bool:
    """Not only capitals, which are usual in ids."""
    words = re.findall(r"[^\W\d_]{2,}", text)
    return len(words) > 2 or not all(map(str.isupper, words))


def _shape(text: str) -> str:
    return _RUNS.sub(lambda run: "a" if run[1] else "9", text.translate(_SHAPES))
