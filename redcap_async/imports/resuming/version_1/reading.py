"""Sources as the first release read them.

Its checkpoint has a SHA-256 for each piece of the rows as they were read then, mistakes and
all, as {"piece": digest} lines and one {"end": pieces}. Only sources that it accepted matter.

Bytes are decoded, and JSON and XML parsed, by today's code, since those have one right reading.
"""

import csv
import hashlib
import io
import re
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import IO, Any

import orjson

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra
from redcap_async.files.readers.opening import blocks, opened
from redcap_async.files.readers.record_files import RecordFile
from redcap_async.formats.base import MAX_CELL, Row
from redcap_async.formats.key_columns import DAG, INSTANCE, ROW_KEYS
from redcap_async.formats.text import TextDecoder
from redcap_async.imports.resuming.version_1.text import Fields, checkbox_column, to_text

_Line = tuple[int, Sequence[Any]]
_Numbered = Iterable[tuple[int, Any]]
_KEYS = (*ROW_KEYS, DAG)


class Version1:
    """Checks a source against the digests, and ties each row's number to its position then."""

    def __init__(
        self, header: Any, events: list[Any], reach: int, refusal: Callable[[], InputError]
    ) -> None:
        self.fields = Fields([], [])
        self.located = False
        self._header, self._reach, self._refusal = header, reach, refusal
        self._digests = [event["piece"] for event in reversed(events) if "piece" in event]
        self._ended = any("end" in event for event in events)
        self._numbers = array("Q")
        self._ids: dict[int, str] = {}
        self._piece: list[Row] = []
        self._cells = 0
        self._id = ""

    def position_of(self, number: int) -> int | None:
        position = bisect_left(self._numbers, number)
        found = position < min(len(self._numbers), self._reach)
        return position if found and self._numbers[position] == number else None

    def id_of(self, number: int) -> str:
        """Known only under auto-numbering."""
        return self._ids.get(number, "")

    def verify(self, source: Any, id_column: str | None) -> None:
        """A whole file, frame or list."""
        is_file = isinstance(source, RecordFile)
        self.feed(_file_rows(source, id_column) if is_file else enumerate(_rows(source), 1))
        self.finish()

    def feed(self, rows: _Numbered) -> None:
        most_rows, most_cells = self._header["piece_size"]
        for number, row in rows:
            if not isinstance(row, Mapping):
                raise self._refusal()
            self._numbers.append(number)
            self._piece.append(self._as_text(row))
            if self._header["force_auto_number"]:
                self._ids[number] = self._piece[-1].get(self._id, "")
            self._cells += len(row)
            if self._cells >= most_cells or len(self._piece) >= most_rows:
                self._check()

    def finish(self) -> None:
        if self._piece:
            self._check()
        if self._digests or not self.located:
            raise self._refusal()

    def _check(self) -> None:
        digest = hashlib.sha256(orjson.dumps(self._piece)).hexdigest()
        if digest != self._digests.pop() if self._digests else self._ended:
            raise self._refusal()
        self._piece, self._cells = [], 0
        self.located = len(self._numbers) >= self._reach

    def _as_text(self, source: Mapping[Any, Any]) -> Row:
        row = {str(name).strip(" \t\r\n\xa0\ufeff").lower(): v for name, v in source.items()}
        columns, eav = self.fields.validations, self._header["record_type"] == "eav"
        first = "record" if eav else "record_id" if "record_id" in row else next(iter(row), "")
        self._id = self._id or self.fields.id_field or first
        if eav:
            name, value = str(row.get("field_name")).strip().lower(), row.get("value")
            row = {self._id: row.get("record")} | {key: row[key] for key in _KEYS if key in row}
            if name not in columns and (tick := checkbox_column(name, str(value))) in columns:
                name, value = tick, "1"
            if name != self._id and name not in self.fields.read_only:
                row[name] = value
        text = dict.fromkeys(row, "")
        for name, value in row.items():
            if not (name == self._id and isinstance(value, float) and abs(value) >= 1e15):
                with suppress(TypeError, UnicodeEncodeError):
                    cell = to_text(value, columns.get(name), self._header["date_format"])
                    text[name] = cell.encode().decode()
        for key in text.keys() & {self._id, *_KEYS}:
            text[key] = text[key].strip()
        if whole := re.fullmatch(r"(\d+)[.,]0+", text.get(INSTANCE, "")):
            text[INSTANCE] = whole[1]
        return text


def _file_rows(source: RecordFile, id_column: str | None) -> _Numbered:
    suffix = source.path.suffix.lower()
    with opened(source.path) as file:
        if suffix in (".xlsx", ".xls", ".xlsm"):
            yield from _grid(_sheet(file, source.sheet, id_column), id_column)
        elif suffix in (".csv", ".tsv", ".txt"):
            yield from _grid(_delimited(file, source.encoding, id_column), id_column)
        elif suffix == ".parquet":
            with needs_extra("tables"):
                import pyarrow.parquet as pq
            yield from enumerate(
                chain.from_iterable(map(_rows, pq.ParquetFile(file).iter_batches())), 1
            )
        else:
            yield from source.rows()


def _rows(source: Any) -> Iterator[Any]:
    """A float32 counted by its shortest digits."""
    library = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "pandas" in library:
        levels = [n for n in source.index.names if n is not None and n not in source.columns]
        named = [*((n, source.index.get_level_values(n)) for n in levels), *source.items()]
        columns = {
            name: column.to_numpy("float32", na_value=float("nan"))
            if str(column.dtype).lower().startswith(("float32", "float[pyarrow]"))
            else column.tolist()
            for name, column in named
        }
    elif "polars" in library:
        columns = {
            c.name: c.cast(str).cast(float) if str(c.dtype) == "Float32" else c
            for c in source.iter_columns()
        }
    elif "pyarrow" in library:
        columns = {
            name: (c.cast("string").cast("double") if c.type == "float" else c).to_pylist()
            for name, c in zip(source.column_names, source.columns, strict=True)
            if not name.startswith("__index_level_")
        }
    else:
        yield from source
        return
    yield from (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _filled(cells: Iterable[Any]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def _score(cells: Sequence[Any], id_column: str | None) -> tuple[bool, int, int]:
    names = _filled(cells)
    words = sum(bool(re.fullmatch(r"(?a)[A-Za-z_][\w.-]*", name)) for name in names)
    return id_column in [name.lower() for name in names], words, len(names)


def _header(top: Sequence[Sequence[Any]], id_column: str | None) -> int:
    scores = [_score(cells, id_column) for cells in top]
    named = bool(top and re.fullmatch(r"[a-z][a-z0-9_]*", _filled(top[0])[0]))
    wide = (index for index, score in enumerate(scores) if named or score[2] > 1)
    return next(chain((index for index, score in enumerate(scores) if score[0]), wide), 0)


def _grid(lines: Iterable[_Line], id_column: str | None) -> _Numbered:
    lines = (line for line in lines if _filled(line[1]))
    top = list(islice(lines, 50))
    start = _header([cells for _, cells in top], id_column)
    names = [str(cell).strip() for cell in top[start][1]] if top else []
    for number, cells in chain(top[start + 1 :], lines):
        yield number, {name: cell for name, cell in zip(names, cells, strict=False) if name}


def _delimited(file: IO[bytes], encoding: str | None, id_column: str | None) -> Iterator[_Line]:
    def table(text: str, mark: str) -> list[list[str]]:
        top: list[list[str]] = []
        with suppress(csv.Error):
            rows = csv.reader(io.StringIO(text, newline=""), delimiter=mark)
            top.extend(islice(filter(_filled, rows), 50))
        return top[_header(top, id_column) :] or [[]]

    texts, sample = TextDecoder(encoding, strict=True).decode_all(blocks(file)), ""
    for text in texts:
        if len(sample := sample + text) >= 2**18 and re.search(r"[\r\n]", sample):
            break
    marks = ",;\t|^"
    if stated := re.match(r'(?i)"?sep=(.)"?[,;\t]*(?=[\r\n])', sample):
        marks, sample = stated[1], sample[stated.end() :]
    mark = max(marks, key=lambda mark: _score(table(sample, mark)[0], id_column))
    bare = table(re.sub(r'(?:"[^"]*")+', "\1", sample), mark)
    cells = [[cell for cell in row[1:] if cell not in ("", "\1")] for row in bare]
    spaced = bool(cells[0]) and all(cell.startswith(" ") for row in cells for cell in row)
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL))
    lines = _lines(chain([sample], texts))
    reader, used = csv.reader(lines, delimiter=mark, skipinitialspace=spaced, strict=True), 0
    with suppress(csv.Error):  # The rows end early, and so do not match.
        for row in reader:
            yield used + 1, row
            used = reader.line_num


def _lines(texts: Iterable[str]) -> Iterator[str]:
    last = ""
    for text in texts:
        *whole, last = io.StringIO(last + text, newline="").readlines() or [""]
        yield from whole
    yield last


def _sheet(file: IO[bytes], sheet: str | int | None, id_column: str | None) -> Iterator[_Line]:
    with needs_extra("tables"):
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    def rank(name: str) -> tuple[bool, bool]:
        own = book.get_sheet_by_name(name)
        top = list(islice(own.iter_rows(), 50)) if own.height else []
        return any(_score(cells, id_column)[0] for cells in top), any(map(_filled, top))

    def shown(cell: Any) -> Any:
        if isinstance(cell, time):
            return shown(datetime.combine(datetime.min, cell)).time()
        if isinstance(cell, datetime):
            return (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        if isinstance(cell, timedelta):
            return timedelta(seconds=round(cell.total_seconds()))
        return float(f"{cell:.15g}") if isinstance(cell, float) else cell

    with suppress(CalamineError, IndexError):  # no rows, and so no match
        book = CalamineWorkbook.from_filelike(file)
        if sheet is None:
            visible = SheetVisibleEnum.Visible
            sheet = max((s.name for s in book.sheets_metadata if s.visible == visible), key=rank)
        own = book.get_sheet_by_name(sheet if isinstance(sheet, str) else book.sheet_names[sheet])
        for number, cells in enumerate(own.iter_rows() if own.height else (), 1):
            yield number, list(map(shown, cells))
