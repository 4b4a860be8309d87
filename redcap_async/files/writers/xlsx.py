"""Downloads as Excel workbooks."""

import tempfile
from collections.abc import Iterable
from contextlib import suppress

from redcap_async.errors import LimitError
from redcap_async.extras import needs_extra
from redcap_async.files.writers.sinks import Sink
from redcap_async.formats.base import Row

with needs_extra("tables"):
    import xlsxwriter
    from xlsxwriter.exceptions import FileCreateError

MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 1_048_576, 16_384, 32_767
_CURE = "Download .csv or .parquet instead."


class XlsxSink(Sink):
    """Every cell is text, so Excel neither runs it nor rewrites `007` or `1.70`."""

    def _begin(self) -> None:
        if len(self._layout.columns) > MAX_COLUMNS:
            raise LimitError(f"Excel holds at most {MAX_COLUMNS:,} columns. {_CURE}")
        scratch = self._stack.enter_context(
            tempfile.TemporaryDirectory(dir=self._draft.path.parent, prefix=".")
        )
        options = {"constant_memory": True, "tmpdir": scratch, "use_zip64": True}
        self._book = xlsxwriter.Workbook(self._file, options)
        self._sheet = self._book.add_worksheet("records")
        self._stack.callback(self._close_scratch)
        self._sheet.freeze_panes(1, 0)
        self._row = 0
        self._put(self._layout.headers)

    def _write_rows(self, rows: list[Row]) -> None:
        for row in rows:
            self._put(row.values())

    def _finish(self) -> None:
        try:
            self._book.close()
        except FileCreateError as error:
            raise error.args[0] from None

    def _close_scratch(self) -> None:
        """After a failure XlsxWriter leaves these open, and an open file keeps its disk space."""
        for file in (self._sheet.row_data_fh, self._sheet.fh):
            with suppress(OSError):  # What it could not flush is not wanted any more.
                file.close()

    def _put(self, cells: Iterable[str]) -> None:
        if self._row >= MAX_ROWS:
            raise LimitError(f"Excel holds at most {MAX_ROWS:,} rows. {_CURE}")
        for index, text in enumerate(cells):
            if len(text) > MAX_TEXT:
                raise LimitError(
                    f"Excel holds at most {MAX_TEXT:,} characters in a cell, and a value of "
                    f"{self._layout.columns[index]!r} is longer. {_CURE}"
                )
            if text.startswith("<r>") and text.endswith("</r>"):
                # XlsxWriter would take this for markup of its own and not escape it.
                self._sheet.write_rich_string(self._row, index, text[0], text[1], text[2:])
            elif text:
                self._sheet.write_string(self._row, index, text)
        self._row += 1
