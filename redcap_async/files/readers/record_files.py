"""Local files of records, by extension."""

import json
import re
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

from redcap_async.arguments import StrPath
from redcap_async.errors import InputError, some, warn
from redcap_async.files.readers.delimited import ESCAPES_WARNING, DelimitedFile
from redcap_async.files.readers.footnotes import NumberedRow
from redcap_async.files.readers.frames import parquet_rows, tidied
from redcap_async.files.readers.grid import rows_of
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.opening import BLOCK, blocks, opened
from redcap_async.files.readers.sheets import Cells
from redcap_async.files.readers.workbooks import read_sheet
from redcap_async.formats.base import MAX_CELL, Row, cell_too_long, parse
from redcap_async.formats.cells import ROW_NUMBERS, Footnote, Unreadable
from redcap_async.formats.json import JsonParser, exact_decoder
from redcap_async.formats.odm.items import OdmItem
from redcap_async.formats.odm.rows import OdmRowParser
from redcap_async.formats.odm.walker import OdmWalker
from redcap_async.formats.text import TextDecoder
from redcap_async.formats.xml import RecordsXmlParser
from redcap_async.values.spelling import to_text

DELIMITED = (".csv", ".tsv", ".txt")
WORKBOOKS = (".xlsx", ".xls", ".xlsm")
XML = (".xml", ".odm")
_LEFT_OUT = "Notes below the table, and cells with no readable value, are left out: "


def read_records(
    path: StrPath, *, encoding: str | None = None, sheet: str | int | None = None
) -> Iterator[dict[str, str]]:
    """Read the records in a local file. This blocks, as any file read does.

    An invalid byte becomes U+FFFD, with a warning. An error cell like `#N/A`, or any other whose
    value cannot be known, is left out of its row with a warning.

    Args:
        path: A .csv, .tsv, .txt, .json, .jsonl or .xml file, or with the `tables` extra, an .xlsx,
            .xls or .parquet file.
        encoding: A text file's encoding, if it is not UTF-8 or UTF-16.
        sheet: A workbook's sheet, by name or by number from 0.

    Yields:
        Each flat row, with every value as text.

    Raises:
        InputError: The file is missing, or cannot be understood.
    """
    file = RecordFile(Path(path), encoding, sheet, strict=False, fill_odm=True)
    left_out: list[str] = []
    for number, row in file.rows():
        row.pop(ROW_NUMBERS, None)
        if odd := [name for name, cell in row.items() if isinstance(cell, Footnote | Unreadable)]:
            is_note = isinstance(row[odd[0]], Footnote)
            left_out.append(f"row {number}" if is_note else f"{', '.join(odd)} in row {number}")
            if len(left_out) == 1:  # now, since the caller may stop before the end
                warn(_LEFT_OUT + left_out[0])
            if is_note:
                continue
            row = {name: cell for name, cell in row.items() if name not in odd}
        try:
            yield {name: to_text(value) for name, value in row.items()}
        except TypeError as error:
            raise InputError(f"{file.path.name}: row {number}: {error}") from None
    if left_out[1:]:
        warn(_LEFT_OUT + some(left_out[1:]))


def read_odm(path: StrPath) -> Iterator[OdmItem]:
    """Read the values in a CDISC ODM file from any system. This blocks, as any file read does.

    Args:
        path: The file.

    Yields:
        Every subject's items, in the file's order. Deleted ones are marked `removed`.

    Raises:
        InputError: The file is missing, or cannot be understood.
    """
    with opened(Path(path)) as file:
        for found in parse(OdmWalker(), blocks(file)):
            if isinstance(found, OdmItem):
                yield found


@dataclass
class RecordFile:
    """One file of records, with how to read it and what reading it has shown so far."""

    path: Path
    encoding: str | None = None
    sheet: str | int | None = None
    guide: Guide = field(default_factory=Guide)
    repeating: Iterable[tuple[str, str]] = ()
    strict: bool = True
    """Refuse invalid bytes: what is about to be saved must not be altered."""
    fill_odm: bool = False
    """Give absent ODM items as blanks. An import must not, or overwriting would erase them."""
    delimiter: str = ""
    """Known once a delimited file has given a row."""
    is_plain_csv: bool = False
    """Known then too: whether it has none of the habits that change how cells are read."""
    _cells: Cells | None = None
    _has_warned: bool = False

    def rows(self) -> Generator[NumberedRow, None, None]:
        suffix = self.path.suffix.lower()
        with opened(self.path) as file:
            if suffix in WORKBOOKS:
                if self._cells is None:  # A sheet is slow to read, so its cells are kept.
                    self._cells = read_sheet(file, self.sheet, self.guide)
                yield from rows_of(self._cells.lines(), self.guide, unit="Row")
            elif self.sheet is not None:
                raise InputError("Only a workbook has sheets. Leave sheet= out.")
            elif suffix in DELIMITED:
                text = DelimitedFile(partial(self._texts, file), self.guide)
                self.delimiter, self.is_plain_csv = text.delimiter, text.is_plain
                if text.may_have_escapes and not self._has_warned:
                    self._has_warned = True
                    warn(ESCAPES_WARNING)
                yield from rows_of(
                    text.lines(), self.guide, unit="Line", is_ended=lambda: text.is_ended
                )
            elif suffix in (".jsonl", ".ndjson"):
                yield from self._json_lines(file)
            elif suffix == ".json":
                encoded = (text.encode() for text in self._texts(file))
                yield from enumerate(parse(JsonParser(careful=True), encoded), 1)
            elif suffix in XML:
                yield from enumerate(self._xml_rows(file), 1)
            elif suffix == ".parquet":
                yield from tidied(parquet_rows(file), self.guide)
            else:
                raise InputError(
                    "The extension does not say what format this is. "
                    "Use .csv, .tsv, .json, .jsonl, .xml, .xlsx, .xls or .parquet."
                )

    def _texts(self, file: IO[bytes]) -> Iterator[str]:
        return TextDecoder(self.encoding, strict=self.strict).decode_all(blocks(file))

    def _json_lines(self, file: IO[bytes]) -> Iterator[NumberedRow]:
        decoder = exact_decoder(careful=True)
        for number, line in enumerate(_lines(self._texts(file)), 1):
            if not line.strip():
                continue
            try:
                row: Any = decoder.decode(line)
            except (json.JSONDecodeError, RecursionError):
                row = None
            if not isinstance(row, dict):
                raise InputError(
                    f"Line {number} is not one whole JSON object. Repair or delete it."
                )
            yield number, row

    def _xml_rows(self, file: IO[bytes]) -> Iterator[Row]:
        top = file.read(BLOCK).replace(b"\0", b"")
        root = re.search(rb"<([A-Za-z][\w:]*)", re.sub(rb"(?s)<!--.*?-->", b"", top))
        if root and root[1] == b"records":
            yield from parse(RecordsXmlParser(self.encoding, strict=self.strict), blocks(file))
            return
        # Without REDCap's metadata, only a whole reading shows what repeats and what exists.
        scout = OdmRowParser(self.encoding, strict=self.strict, repeating=self.repeating)
        first = parse(scout, blocks(file))
        next(first, None)
        if not scout.has_metadata:
            deque(first, maxlen=0)
        blank = dict.fromkeys(scout.columns if self.fill_odm else (), "")
        parser = OdmRowParser(self.encoding, strict=self.strict, repeating=scout.repeating)
        yield from (blank | row for row in parse(parser, blocks(file)))


def _lines(texts: Iterable[str]) -> Iterator[str]:
    """Not str.splitlines, which also cuts at U+2028 inside a value."""
    held: list[str] = []
    for text in texts:
        *ended, rest = text.split("\n")
        for end in ended:
            yield from "".join([*held, end]).rstrip("\r").split("\r")
            held = []
        held.append(rest)
        if len(held) > MAX_CELL // BLOCK:
            raise cell_too_long()
    yield from "".join(held).split("\r")
