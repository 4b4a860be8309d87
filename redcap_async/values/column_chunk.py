"""A chunk that is held as Arrow columns. Kernels pass the cells that are plainly valid."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from redcap_async.extras import needs_extra
from redcap_async.formats import columns
from redcap_async.formats.base import Row
from redcap_async.formats.cells import is_spaces
from redcap_async.formats.columns import Cells, Table
from redcap_async.formats.csv import is_defused
from redcap_async.values.chunk import Plain

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc


class ColumnChunk:
    """A chunk whose cells are Arrow columns of text, in which a blank is null."""

    def __init__(
        self, numbers: Sequence[int], given: Table, cells: dict[str, Cells], fingerprint: int
    ) -> None:
        """`given` is the table as it was read, and `cells` its columns under their own names."""
        self.numbers = numbers
        self.names = list(cells)
        self.absent: dict[int, set[str]] = {}
        """By row. These are null too, but unlike a blank they must not erase."""
        self._given = given
        self._cells = cells
        self._fingerprint = fingerprint
        self._texts: dict[str, Sequence[str]] = {}

    @property
    def table(self) -> Table:
        return pa.table(self._cells)

    @property
    def rows(self) -> list[Row]:
        rows = columns.rows_of(self.table)
        for index, names in self.absent.items():
            rows[index] = {k: v for k, v in rows[index].items() if k not in names}
        return rows

    @property
    def originals(self) -> Sequence[Any]:
        return columns.rows_of(self._given)

    def cells(self, name: str) -> Sequence[str]:
        if name not in self._cells:
            return [""] * len(self.numbers)
        if name not in self._texts:
            self._texts[name] = columns.texts_of(self._cells[name])
        return self._texts[name]

    def cell(self, index: int, name: str) -> str:
        return self.cells(name)[index]

    def first_with(self, name: str) -> int:
        return 0

    def distinct(self, name: str, plain: Plain | None = None) -> set[str]:
        cells = self._cells[name]
        if not plain:
            return set(columns.distinct(cells))
        if columns.read_plainly(cells, plain.kind) is not None:
            return set()
        is_plain = pc.match_substring_regex(cells, f"^(?:{plain.pattern})$")
        others = set(
            columns.distinct(cells.filter(pc.invert(is_plain))) if is_plain.false_count else ()
        )
        if plain.kind.startswith("date"):
            try:
                (cells.filter(is_plain) if others else cells).cast(pa.timestamp("s"))
            except pa.ArrowInvalid:  # no such day
                return self.distinct(name)
        return others

    def filled(
        self, names: Sequence[str], indexes: Sequence[int]
    ) -> Iterator[tuple[str, int, str]]:
        wanted = pa.array(indexes, pa.int32())
        for name in names:
            if (cells := self._cells[name].take(wanted)).null_count < len(cells):
                pairs = zip(indexes, cells.to_pylist(), strict=True)
                yield from ((name, index, value) for index, value in pairs if value)

    def rewrite(self, name: str, spellings: Mapping[str, str]) -> None:
        self._texts.pop(name, None)
        self._cells[name] = columns.rewritten(self._cells[name], spellings)

    def leave_out(self, name: str, indexes: Iterable[int]) -> None:
        texts: list[str | None] = self._cells[name].to_pylist()
        for index in indexes:
            texts[index] = None
            self.absent.setdefault(index, set()).add(name)
        self._texts.pop(name, None)
        self._cells[name] = pa.array(texts, pa.string())

    def blank_the_spaces(self) -> None:
        for name, cells in list(self._cells.items()):
            if spaces := list(filter(is_spaces, columns.white_space_in(cells))):
                self.rewrite(name, dict.fromkeys(spaces, ""))

    def escaped_columns(self) -> list[str]:
        return [
            name
            for name, cells in self._cells.items()
            if any(map(is_defused, columns.starting_with(cells, "'")))
        ]

    def fingerprint(self) -> int | None:
        return self._fingerprint
